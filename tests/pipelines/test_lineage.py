from dataclasses import replace

import pytest

from pipelines.engine.plan import code_version
from pipelines.engine.stage import stage
from pipelines.stages.network import road_segments
from warehouse.schema import Column, Table
from warehouse.tables.inputs import STATIONS
from warehouse.tables.network import ROAD_SEGMENTS


def lineage(sources):
    table = Table("new", "", columns=(Column("a", "DOUBLE", "", sources=sources),), key=())
    return stage(group="roads", reads=[STATIONS], writes=[table])(lambda run, _: {}).column_sources(table)


def test_a_column_has_its_own_sources_or_else_its_tables():
    sources = road_segments.column_sources(ROAD_SEGMENTS)
    assert sources["road_class"] == [("roads", "road_class")]
    assert sources["length_m"] == [("roads", "geometry"), ("roads", "length_m")]
    assert sources["to_node"] == [("roads", "geometry"), ("roads", "is_oneway")]


def test_a_star_is_every_column_and_sources_are_optional():
    assert lineage(["stations.*"]) == {"a": [("stations", name) for name in sorted(STATIONS.column_names)]}
    assert lineage(None) == {"a": []}


@pytest.mark.parametrize("sources", [["stations.longitude"], ["calls.lon"], "stations.lon"])
def test_a_source_must_be_a_column_that_the_stage_reads(sources):
    with pytest.raises(ValueError, match=r"sources of new\.a must be a list of columns"):
        lineage(sources)


def test_a_change_of_layout_rebuilds_a_table_and_a_change_of_sources_does_not():
    def version(**changes):
        return code_version(replace(road_segments, writes=(replace(ROAD_SEGMENTS, **changes),)))

    assert version(sources=["roads.*"]) == version()
    assert version(columns=ROAD_SEGMENTS.columns[:-1]) != version()
    assert version(description="Other words.") != version()
