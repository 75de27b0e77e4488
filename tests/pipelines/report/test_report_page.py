"""The small city's report, in Chromium and as text."""

import json
import re

import dagster as dg
import duckdb
import h3
import pytest

from pipelines.report.basemap import basemap
from pipelines.report.comparison import compare_policies
from pipelines.report.document import write_report
from pipelines.report.headline import build_headline
from pipelines.report.snapshot import ReportData
from warehouse.snapshots import open_published

ODD = '</script><img src=x onerror=alert(1)><b>Ödd</b> & "%{x}" {{ 7*7 }} \''


@pytest.fixture(scope="module")
def report(city_store, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(city_store.folder, path)
    return path


def open_page(page, path):
    """Returns a list that collects every error, dialog and request."""
    faults = []
    page.on("console", lambda message: faults.append(message.text) if message.type == "error" else None)
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: faults.append(request.url) if request.url != path.as_uri() else None)
    page.goto(path.as_uri())
    return faults


def report_after(store, sql, *values):
    """The report of a snapshot that has been edited, which is quicker than a run with other inputs."""
    with duckdb.connect((store / "ems.duckdb").resolve()) as connection:
        for statement in sql.split(";"):
            connection.execute(statement, values[: statement.count("?")])
    write_report(store, store / "edited.html")
    return store / "edited.html"


def own_text(path):
    """The file without the charting library."""
    return re.sub(r"<script>/\*\*\s+\* plotly\.js.*?</script>", "", path.read_text(), count=1, flags=re.S)


def test_the_page_works_offline_on_a_desk_a_phone_and_paper(page, report, city_store):
    faults = open_page(page, report)
    assert report.stat().st_size < 15e6
    assert "Generated data" in page.inner_text("header")
    assert page.locator(".chart").count() == page.locator(".chart.js-plotly-plot").count() >= 8

    page.fill("#replay-time", "600")
    assert page.inner_text("#replay-clock") == "10:00"
    at_ten = page.inner_html(".moving >> nth=1")
    [fleet] = city_store.query("SELECT max(fleet_size) AS n FROM policy_results")["n"]
    assert [side.locator(".unit").count() for side in page.locator(".moving").all()] == [fleet, fleet]
    page.click("#replay-play")
    page.wait_for_selector("#replay-clock:not(:text('10:00'))")
    page.click("#replay-play:text('Pause')")
    paused_at = page.input_value("#replay-time")
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    assert page.input_value("#replay-time") == paused_at
    page.fill("#replay-time", "900")
    assert page.inner_html(".moving >> nth=1") != at_ten
    page.fill("#replay-time", "600")
    assert page.inner_html(".moving >> nth=1") == at_ten

    page.fill("#replay-time", "1440")
    reached, late = map(int, re.findall(r"\d+", page.inner_text(".tally >> nth=1"))[:2])
    days = city_store.query(
        """
        SELECT count(*) AS calls, count_if(NOT is_on_time) AS late FROM simulated_calls
        WHERE replication = 0 AND fleet_size = ? AND policy = (
            SELECT arg_min(policy, training_rank) FROM policy_results
            WHERE fleet_size = simulated_calls.fleet_size AND kind <> 'today'
        ) GROUP BY timezone((SELECT any_value(config ->> 'timezone') FROM runs), received_at)::DATE
        """,
        [int(fleet)],
    )
    assert [reached, late] in days.to_numpy().tolist()

    page.set_viewport_size({"width": 390, "height": 800})
    page.evaluate("document.querySelectorAll('details').forEach((fold) => (fold.open = true))")
    page.locator(".chart .main-svg[width='358']").first.wait_for()
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.evaluate(
        "[...document.querySelectorAll('.chart')].every((c) => c.layout.width === c.clientWidth)"
    )
    assert faults == []


def test_the_answer_is_that_of_the_simulated_calls(report, city_store):
    [(sooner_s, low_s, high_s, fewer_late)] = city_store.query(
        """
        WITH best AS (
            FROM policy_results JOIN policy_comparisons USING (policy, fleet_size)
            WHERE kind <> 'today' AND policy <> reference_policy
            ORDER BY fleet_size DESC, training_rank, reference LIKE 'best%', reference DESC LIMIT 1
        )
        SELECT avg(theirs.response_s - ours.response_s),
            -any_value(mean_response_change_high_s), -any_value(mean_response_change_low_s),
            sum(ours.is_on_time::INT - theirs.is_on_time::INT) / count(DISTINCT ours.replication)
                / (SELECT count(*) FROM evaluation_days WHERE role = 'test')
        FROM best JOIN simulated_calls AS ours USING (policy, fleet_size)
        JOIN simulated_calls AS theirs ON theirs.policy = reference_policy
            AND theirs.fleet_size = best.fleet_size
            AND theirs.replication = ours.replication AND theirs.call_id = ours.call_id
        """
    ).to_numpy()
    text = own_text(report)
    seconds, way, doubt = re.search(r"response is ([\d.]+) seconds (shorter|longer) \((.*?)\)", text).groups()
    assert float(seconds) * (1 if way == "shorter" else -1) == pytest.approx(sooner_s, abs=0.05, rel=0.05)
    ends = sorted(map(float, re.findall(r"[\d.]+", doubt)))
    assert ends == pytest.approx(sorted([abs(low_s), abs(high_s)]), abs=0.05, rel=0.05)
    assert ("not clear" in doubt) == (low_s <= 0 <= high_s)
    calls, way = re.search(r"with ([\d.]+) (fewer|more) late calls a day", text).groups()
    assert float(calls) * (1 if way == "fewer" else -1) == pytest.approx(fewer_late, abs=0.05, rel=0.05)


@pytest.mark.parametrize(
    ("change_s", "headline"),
    [
        ("-30, -40, -20", "reaches patients 30 seconds sooner than the current plan"),
        ("-30, -70, 10", "is not clearly better than the current plan."),
        ("30, 20, 40", "the current plan did better than the policy chosen on the training days."),
        ("-30, NULL, NULL", "One test day is too few"),
    ],
)
def test_the_headline_claims_no_more_than_the_interval_allows(store, change_s, headline):
    with duckdb.connect((store / "ems.duckdb").resolve()) as connection:
        connection.execute(
            f"""
            CREATE TEMP TABLE plan AS SELECT 'random' AS policy, min(fleet_size) AS size FROM policy_results;
            DELETE FROM policy_results WHERE kind = 'today';
            UPDATE policy_results SET is_recommended = true;
            UPDATE policy_results SET policy = 'current_plan' WHERE (policy, fleet_size) IN (FROM plan);
            UPDATE policy_comparisons SET reference = 'current_plan', reference_policy = 'current_plan',
                reference_fleet_size = (SELECT size FROM plan),
                (mean_response_change_s, mean_response_change_low_s, mean_response_change_high_s)
                    = ({change_s})
                WHERE reference = 'best_baseline';
            UPDATE simulated_calls SET policy = 'current_plan' WHERE (policy, fleet_size) IN (FROM plan)
            """
        )
        found = compare_policies(ReportData(connection))
        assert headline in build_headline(found[0].snapshot, found).title
        assert found[0].fleet_size == min(comparison.fleet_size for comparison in found)


def test_no_call_can_be_told_from_the_file(report, city_store):
    text = own_text(report)
    calls = city_store.query("FROM calls")
    assert not [call_id for call_id in calls["call_id"] if call_id in text]
    assert not [raw for raw in city_store.query("FROM rejected_rows")["raw"] if raw and raw in text]
    assert not re.findall(r"\d\.\d{4,}", re.sub(r"<td.*?</td>", "", text)), "a coordinate has many decimals"
    assert str(city_store.folder.parent) not in text and "calls.csv" not in text

    day = json.loads(re.search(r'id="replay-day">(.*?)</script>', text)[1])
    with open_published(city_store.folder) as connection:
        base = basemap(ReportData(connection))
    counts = [
        calls["zone_id"].map(lambda zone, size=size: h3.cell_to_parent(zone, size)).value_counts()
        for size in (8, 7, 6, 5)
    ]
    busy = {tuple(base.centre(cell)) for count in counts for cell in count[count >= 10].index}
    assert {tuple(place) for _, _, place, *_ in day["sides"][0]["calls"] if place} <= busy


def test_odd_names_stay_text_and_a_new_stale_study_shows(page, store):
    path = report_after(
        store,
        """
        UPDATE stations SET name = ?;
        UPDATE policy_results_by_priority SET priority = ? WHERE priority = 'red';
        UPDATE policy_comparisons_by_priority SET priority = ? WHERE priority = 'red';
        UPDATE simulation_fit SET category = ? WHERE category = 'red';
        UPDATE runs SET config = json_merge_patch(config, json_object('name', ?));
        CREATE TABLE study_novel AS SELECT ? AS choice, call_id, lon, 41.5::DOUBLE AS gain_s
            FROM calls LIMIT 1;
        COMMENT ON TABLE study_novel IS 'Never heard of before.';
        CREATE TABLE study_resilience AS SELECT 'ertm' AS policy, 3 AS fleet_size, station_id,
            name AS station_name, 1 AS units_lost, 9.0::DOUBLE AS mean_response_change_s,
            8.0::DOUBLE AS mean_response_change_low_s, 10.0::DOUBLE AS mean_response_change_high_s,
            NULL::DOUBLE AS closure_change_s, NULL::DOUBLE AS closure_change_low_s,
            NULL::DOUBLE AS closure_change_high_s FROM stations;
        INSERT INTO table_versions VALUES ('study_novel', 'novel', 1, '', '', true, false, ''),
            ('study_resilience', 'resilience', 1, '', '', false, false, '')
        """,
        ODD,
    )
    faults = open_page(page, path)
    page.click("#studies summary:has-text('Novel')")
    study = page.inner_text("#studies > details:has-text('Novel')")
    assert all(words in study for words in ("Stale", "Never heard of before.", ODD, "41.5"))
    assert "Call id" not in study and "Lon" not in study
    assert "Stale" not in page.inner_text("#studies > details:has-text('Resilience')")
    assert ODD in page.text_content("#what-ifs .map .pin >> nth=0")
    assert page.title().startswith(ODD) and page.inner_text(".masthead strong") == ODD
    assert "</script><img" in "".join(page.locator("#responses .ytick").all_text_contents())
    page.evaluate(
        "(chart) => Plotly.Fx.hover(chart, [{curveNumber: 1, pointNumber: 0}])",
        page.locator("#learning .chart").nth(1).element_handle(),
    )
    assert ODD in page.text_content("#learning .hovertext")
    label = page.locator("#responses .ytick tspan").first
    assert label.evaluate("(line) => getComputedStyle(line).fill") != "none", (
        "our styles must not reach Plotly"
    )
    assert page.locator("img, b").count() == 0
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert faults == []


def test_the_assumptions_are_those_of_the_simulated_service(report, store):
    text = own_text(report)
    assert "as the recorded destinations show" in text and "whose start is known" in text
    assert "Calls cancelled before arrival" in text and "Second unit s" not in text
    sql = """
        UPDATE runs SET config = json_merge_patch(config, '{"rules": {"unavailable_share": 0.25}}');
        UPDATE service_times SET mean = 0 WHERE quantity = 'transport_share';
        UPDATE table_versions SET row_count = 0
            WHERE table_name IN ('hospitals', 'drive_calibration', 'service_fits')
    """
    text = own_text(report_after(store, sql))
    assert "cannot be sent for 25% of their time" in text and "no breaks" not in text
    assert "the rest of its recorded job" in text and "free too soon" not in text
    assert "not fitted to recorded drives" in text


def test_held_results_outlast_their_calls_and_say_so(store):
    sql = """
        DELETE FROM calls WHERE received_at >= (SELECT min(received_at) FROM simulated_calls);
        UPDATE table_versions SET is_stale = true, is_held = true WHERE table_name = 'policy_results';
        UPDATE table_versions SET row_count = 0 WHERE table_name = 'simulation_fit'
    """
    text = own_text(report_after(store, sql))
    assert all(words in text for words in ("As last trained", "There is no replay", "Not checked"))
    assert "is not checked against records.</h1>" in text


@pytest.mark.slow
def test_the_asset_and_the_command_report_on_a_region_of_roads_alone(ems, city, city_folder, tmp_path):
    config, path = tmp_path / "ems.toml", tmp_path / "store" / "report.html"
    config.write_text(f'timezone = "UTC"\n[roads]\npath = "{city_folder / "roads.geojson"}"')
    assert "Run `ems run` first" in ems("report", "-c", config).err
    assert ems("run", "-c", config, "--select", "report").code == 0
    text = own_text(path)
    assert "calls and stations, which were not supplied" in text and 'id="replay"' not in text
    assert "Generated data" in text
    with dg.DagsterInstance.from_config(str(path.parent / "dagster")) as history:
        assert history.get_latest_materialization_event(dg.AssetKey("report"))

    path.unlink()
    assert ems("report", "-c", config).out == f"{path}\n"
    assert own_text(path) == text
    for output in ("report.pdf", "missing/report.html"):
        assert ems("report", "-c", config, "--output", tmp_path / output).code == 2
