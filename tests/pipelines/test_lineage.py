import pytest

from pipelines.lineage import DECLARED, column_sources
from pipelines.plan import declared_stages
from warehouse.schema import Column, Table
from warehouse.tables import declared_tables

WRITERS = {table.name: stage for stage in declared_stages() for table in stage.writes}


@pytest.mark.parametrize("name", DECLARED)
def test_every_named_column_exists_and_is_among_the_inputs(name):
    table, stage = declared_tables()[name], WRITERS[name]
    named = [column for columns in DECLARED[name] for column in columns.split() if column != "*"]
    assert len(named) == len(set(named))
    assert set(named) <= set(table.column_names)
    inputs = (*stage.reads, *stage.optional_reads)
    offered = {(source.name, column) for source in inputs for column in source.column_names}
    assert {pair for pairs in column_sources(table).values() for pair in pairs} - offered == set()


def test_copied_computed_and_remaining_columns():
    sources = column_sources(declared_tables()["road_segments"])
    assert sources["road_class"] == [("roads", "road_class")]
    assert sources["length_m"] == [("roads", "length_m"), ("roads", "geometry")]
    assert sources["to_node"] == [("roads", "geometry"), ("roads", "is_oneway")]


def test_a_table_with_no_declared_lineage_has_no_sources():
    assert column_sources(Table("new", "", columns=(Column("a", "DOUBLE", ""),), key=())) == {"a": []}
