import duckdb
import geopandas as gpd
import pandas as pd
import pytest
import shapely

from warehouse.build import Build
from warehouse.errors import StoreError
from warehouse.schema import LAT, LON, Column, Table
from warehouse.store import Store
from warehouse.tables import declared_tables
from warehouse.tables.bookkeeping import STAGE_NOTES, TABLE_VERSIONS

SPOTS = Table("spots", "A driver's spots.", columns=(LON, LAT), key=())
COUNTS = Table(
    "counts", "Shared.", columns=(Column("source", "VARCHAR", "Who."), Column("n", "BIGINT", "N.")), key=()
)
KINDS = Table(
    "kinds",
    "A column of each awkward kind.",
    columns=(
        Column("at", "TIMESTAMPTZ", "A time.", nullable=True),
        Column("order", "INTEGER", "A reserved word.", nullable=True),
        Column("text", "VARCHAR", "Text.", nullable=True),
        Column("geometry", "GEOMETRY", "A shape."),
    ),
    key=(),
)


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path / "store")
    store.prepare()
    return store


def spots(*lons):
    return pd.DataFrame({"lat": 36.0, "lon": list(lons)})


def contribute(store, stage, n):
    store.write(Build(stage, "f", {}, {COUNTS: pd.DataFrame({"source": [stage], "n": [n]})}))


def test_columns_are_written_by_name_and_rows_keep_their_order(store):
    store.write(Build("s", "f", {SPOTS: spots(-86.0, -88.0, -87.0)}, {}))
    assert store.read(SPOTS).to_dict("list") == {"lon": [-86, -88, -87], "lat": [36, 36, 36]}
    assert store.read(SPOTS, ["lon"], where="lon < ?", values=[-87.5]).to_dict("list") == {"lon": [-88]}


@pytest.mark.parametrize("frame", [spots(1.0).drop(columns="lat"), spots(1.0).assign(height=2)])
def test_a_frame_with_other_columns_is_refused(store, frame):
    with pytest.raises(ValueError, match="differs from its declaration"):
        store.write(Build("s", "f", {SPOTS: frame}, {}))


def kinds(at):
    shapes = [shapely.Point(-86.5, 36.25), shapely.LineString([(0, 1), (2, 3)])]
    return gpd.GeoDataFrame({"at": at, "order": [7, None], "text": None}, geometry=shapes)


def test_instants_nulls_and_geometry_come_back(store):
    frame = kinds(pd.to_datetime(["2024-07-01 07:00", None]).tz_localize("America/Chicago"))
    store.write(Build("s", "f", {KINDS: frame}, {}))
    found = store.read(KINDS)
    assert found["at"][0].isoformat() == "2024-07-01T12:00:00+00:00"
    assert found["order"][0] == 7
    assert found.loc[1, ["at", "order", "text"]].isna().all()
    assert list(found.geometry) == list(frame.geometry)
    assert found.crs == "EPSG:4326"


def test_times_without_a_zone_are_refused(store):
    with pytest.raises(ValueError, match=r"kinds\.at needs times with a zone"):
        store.write(Build("s", "f", {KINDS: kinds(pd.to_datetime(["2024-07-01", None]))}, {}))


def test_a_build_that_fails_halfway_leaves_nothing(store):
    counts = pd.DataFrame({"source": ["s"], "n": [1]})
    store.write(Build("s", "old", {SPOTS: spots(1.0)}, {COUNTS: counts}, [("Old.", False)]))
    tables = (SPOTS, COUNTS, TABLE_VERSIONS, STAGE_NOTES)
    before = [store.read(table) for table in tables]
    with pytest.raises(duckdb.ConstraintException):
        store.write(Build("s", "new", {SPOTS: spots(2.0)}, {COUNTS: counts.assign(n=None)}))
    for table, rows in zip(tables, before, strict=True):
        pd.testing.assert_frame_equal(store.read(table), rows)


def test_a_stage_replaces_only_its_own_shared_rows(store):
    for stage, n in (("a", 1), ("b", 2), ("a", 3)):
        contribute(store, stage, n)
    assert dict(store.read(COUNTS).to_numpy()) == {"a": 3, "b": 2}
    assert store.read(TABLE_VERSIONS)["row_count"].tolist() == [1, 1]


def test_removing_stages_takes_their_rows_and_notes(store):
    contribute(store, "a", 1)
    contribute(store, "b", 2)
    store.write(Build("s", "f", {SPOTS: spots(1.0)}, {}, [("A note.", True)]))
    store.remove_stages({"a", "s"}, shared=[COUNTS])
    assert store.read(COUNTS)["source"].tolist() == ["b"]
    assert store.read(TABLE_VERSIONS)["stage"].tolist() == ["b"]
    assert store.read(SPOTS).empty
    assert store.read(STAGE_NOTES).empty


def test_a_table_that_another_stage_took_over_is_kept(store):
    store.write(Build("old_name", "f", {SPOTS: spots(1.0)}, {}))
    store.write(Build("new_name", "f", {SPOTS: spots(2.0)}, {}))
    store.remove_stages({"old_name"}, shared=[])
    assert store.read(SPOTS)["lon"].tolist() == [2]


def test_the_content_hash_follows_the_rows(store):
    def content_hash(frame):
        store.write(Build("s", "f", {SPOTS: frame}, {}))
        return store.read(TABLE_VERSIONS)["content_hash"].item()

    swapped = spots(1.0).rename(columns={"lon": "lat", "lat": "lon"})
    frames = [spots(), spots(1.0), spots(1.0, 1.0), spots(1.0 + 1e-12), swapped]
    hashes = [content_hash(frame) for frame in frames]
    assert len(set(hashes)) == len(frames)
    assert content_hash(spots(1.0)) == hashes[1]


def test_descriptions_become_sql_comments(store):
    store.write(Build("s", "f", {SPOTS: spots()}, {}))
    comments = "SELECT comment FROM duckdb_{}() WHERE table_name = 'spots'"
    assert store.query(comments.format("tables"))["comment"].item() == "A driver's spots."
    assert store.query(comments.format("columns"))["comment"].tolist() == [LON.description, LAT.description]


def test_a_query_may_read_only_the_tables_allowed(store):
    assert store.query("SELECT * FROM stage_notes", only=[STAGE_NOTES]).empty
    with pytest.raises(LookupError, match="table_versions"):
        store.query("SELECT * FROM stage_notes JOIN table_versions USING (stage)", only=[STAGE_NOTES])
    with pytest.raises(LookupError, match="table_versions"):
        store.query("SELECT count(*) FROM stage_notes, main.table_versions", only=[STAGE_NOTES])


def test_a_store_that_cannot_be_made_says_so(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StoreError, match=r"Cannot write to the store.*--set store="):
        Store(tmp_path / "file" / "store").prepare()


def test_a_damaged_working_database_says_so(store):
    store.working_file.write_bytes(b"not a database" * 1000)
    with pytest.raises(StoreError, match=r"Cannot open .*working\.duckdb.*delete it"):
        store.prepare()


def test_a_key_must_name_columns():
    with pytest.raises(ValueError, match="spot_id"):
        Table("spots", "Spots.", columns=(LON,), key=("spot_id",))


def test_every_declared_table_and_column_is_described():
    for table in declared_tables().values():
        assert all([table.description, *(column.description for column in table.columns)]), table.name
