"""The main job on files with awkward names, gaps and jumps."""

import re
import shutil

import numpy as np
import pytest
from made_up_prices import BARS, CLOSES, FOLDER, NAMES

QUICK = "data=file", "ambiguity=empirical", "tuner.folds=2"


@pytest.mark.parametrize("name", ["Preços (1).csv", "a [b], c's.csv"])
def test_any_path_and_name_on_the_command_line(name, command, tmp_path):
    CLOSES.rename(columns={"Birch": "Société (A)"}).to_csv(tmp_path / name)
    assert [*command(*QUICK, f"data.path={name}", "data.assets=[Alder,Société (A)]")["weights"]] == [
        "Alder",
        "Société (A)",
    ]


@pytest.mark.parametrize("form", [lambda frame: frame, lambda frame: frame.pct_change()[1:]], ids=["prices", "returns"])
@pytest.mark.parametrize("gaps", ["keep", "merge"])
def test_ragged_ends_cost_no_asset(form, gaps, command, tmp_path):
    frame = form(CLOSES).copy()
    frame.iloc[0, 2] = frame.iloc[-2:, :2] = np.nan
    frame.to_csv(tmp_path / "ragged.csv")
    assert [*command(*QUICK, "data.path=ragged.csv", f"data.gaps={gaps}")["weights"]] == NAMES


def test_the_main_job_stops_before_it_loses_its_assets(command, tmp_path):
    young = CLOSES.copy()
    young.iloc[:20, :2] = np.nan
    young.to_csv(tmp_path / "young.csv")
    BARS["Alder"].to_csv(tmp_path / "Alder.csv")
    for name, cures in (("young", [NAMES, ["BRK.B"]]), ("Alder", [["Alder"]])):
        with pytest.raises(SystemExit) as stop:
            command(*QUICK, f"data.path={name}.csv")
        advised = re.findall(r"data\.\w+=\S*[\w\]]", str(stop.value))
        assert [[*command(*QUICK, f"data.path={name}.csv", each)["weights"]] for each in advised] == cures


@pytest.mark.filterwarnings("ignore:pence")
def test_warnings_stand_beside_the_comparison(command, tmp_path, capsys):
    shutil.copy(FOLDER / "pence_pounds.csv", tmp_path)
    result = command(*QUICK, "data.path=pence_pounds.csv")
    assert "Birch" in result["warnings"][0]
    assert re.search(
        r"Equal weights.*%\n\nWarning, which may spoil this comparison: A jump", capsys.readouterr().out, re.DOTALL
    )
