from pathlib import Path

import pytest

from ems_features.errors import InputError
from pipelines.config.file import ConfigFile

TEXT = 'name = "Århus"\ntimezone = "Europe/Copenhagen"\n[calls]\npath = "raw/calls.csv"\n'


@pytest.fixture
def path(tmp_path):
    (tmp_path / "ems.toml").write_text(TEXT, encoding="utf-8")
    return tmp_path / "ems.toml"


def test_the_option_comes_before_the_variable_and_that_before_the_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("EMS_CONFIG", raising=False)
    assert ConfigFile.locate().path == tmp_path / "ems.toml"
    monkeypatch.setenv("EMS_CONFIG", "variable.toml")
    assert ConfigFile.locate().path == tmp_path / "variable.toml"
    assert ConfigFile.locate("option.toml").path == tmp_path / "option.toml"


def test_paths_are_relative_to_the_config(path):
    config = ConfigFile.locate(path.parent).load()
    assert (config.store, Path(config.calls.path)) == (path.parent / "store", path.parent / "raw/calls.csv")


def test_overrides_take_toml_values_bare_strings_and_quoted_keys(path):
    overrides = ["name=A", "name=B = C", "fleet.ambulances=[20]", "store=2024", 'calls.keep."A.b c"=["x"]']
    config = ConfigFile.locate(path, overrides).load()
    assert (config.name, list(config.fleet.ambulances)) == ("B = C", [20])
    assert config.store == path.parent / "2024"
    assert list(config.calls.keep["A.b c"]) == ["x"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_by_a_windows_editor(path, encoding):
    path.write_text(TEXT, encoding=encoding)
    assert ConfigFile.locate(path).load().name == "Århus"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"timezone = UTC", "not valid TOML.*line 1"),
        (TEXT.encode("latin-1"), "Save it as UTF-8"),
        (b"", "`timezone` is missing"),
        (b"store = 3", "`store` must be a path"),
        (b'timezone = "UTC"\n[flet]\n[rules]\ntarget_s = -1', r"(?s)rules\.target_s.*Did you mean `fleet`"),
    ],
)
def test_a_bad_file(path, content, message):
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        ConfigFile.locate(path).load()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("name", "needs key=value"),
        ("=3", "needs key=value"),
        ("name.first=A", "single value"),
        ("calls.pth=x", "Did you mean `path`"),
        ("policies.score_network.episode=1", "Did you mean `episodes`"),
    ],
)
def test_a_bad_override(path, override, message):
    with pytest.raises(InputError, match=message):
        ConfigFile.locate(path, [override]).load()


@pytest.mark.parametrize("text", [TEXT.replace("\n", "\r"), TEXT.replace(" = ", "\u00a0=\u00a0")])
def test_old_line_endings_and_no_break_spaces(path, text):
    path.write_bytes(text.encode())
    assert ConfigFile.locate(path).load().name == "Århus"


@pytest.mark.parametrize(
    ("line", "remedy"), [('store = "C:\\Users\\me"', "single quotes"), ("store = “here”", "straight quotes")]
)
def test_usual_slips_are_shown_with_their_remedy(path, line, remedy):
    path.write_text(f"{line}\n{TEXT}", encoding="utf-8")
    with pytest.raises(InputError, match=f"The line is: store.*\n.*{remedy}"):
        ConfigFile.locate(path).load()
