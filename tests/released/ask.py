"""Write `answers.json`. `make.py` runs this with the release's code, and gives it the project's folder."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import duckdb
import pandas as pd

import ems

project = Path(sys.argv[1])


def command(*arguments):
    return subprocess.check_output([sys.executable, "-m", "ems", *arguments, "-c", project], text=True)


def advice(policy):
    answer = ems.recommend(state, project, policy=policy)
    scores = [[station["station_id"], station["score"]] for station in answer["placements"][0]["stations"]]
    return {"name": answer["policy"]["name"], "scores": scores}


with duckdb.connect(project / "store" / "ems.duckdb", read_only=True) as warehouse:
    policies = warehouse.execute("SELECT DISTINCT policy FROM policies WHERE policy != 'random'").fetchall()
    places = warehouse.execute("SELECT lon, lat FROM calls ORDER BY call_id LIMIT 25").fetchall()

state = json.loads(command("recommend", "--example")) | {"time": "2024-03-13T15:10:00Z"}
state["units"] = [
    {key: unit[key] for key in unit if key not in ("since", "arrives_at")} for unit in state["units"]
]
pairs = "from_lon,from_lat,to_lon,to_lat,depart_at\n" + "".join(
    f"{origin[0]},{origin[1]},{end[0]},{end[1]},2024-03-13 08:15\n"
    for origin, end in zip(places, [*places[1:], places[0]], strict=True)
)
rows = pd.DataFrame({"station_id": [state["units"][-1]["station_id"]], "time": state["time"]})
with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
    print(pairs, end="", file=file, flush=True)
    routes = {by: command("route", "--pairs", file.name, f"--by={by}") for by in ("fastest", "priority")}
answers = {
    "state": state,
    "advice": {policy or "default": advice(policy) for (policy,) in [(None,), *sorted(policies)]},
    "pairs": pairs,
    "routes": routes,
    "features": json.loads(ems.get_features(rows, project).to_json(orient="records", date_format="iso")),
}
lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in answers.items())
Path(__file__).with_name("answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
