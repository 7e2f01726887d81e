"""The muon shield on Geant4 itself."""

import subprocess
import sys

import numpy as np
import pytest

from simwright.problems.muon import problem, shield
from support.commands import exported, simwright, without_report

pytestmark = pytest.mark.physics
# Iron's density in g/cm3, and its radiation length in metres.
DENSITY, RADIATION_LENGTH = 7.874, 0.01757


def wide_shield(first_four, last_two):
    """Cores that a muon near the axis never leaves, with these lengths."""
    lengths = {f"length_{n}": first_four if n <= 4 else last_two for n in range(1, 7)}
    return {name: 0.1 if "gap" in name else 1.2 for name in shield.NAMES} | lengths


def beam(momentum, charge, n=400):
    return np.tile([momentum, 0, 0, charge, 0, 0, 0], (n, 1)).astype(float)


def test_muons_lose_the_tabulated_energy_in_iron():
    ends = problem.track_ends(wide_shield(0.5, 0.5), beam(12.5, -1), 1)
    # A muon of 10 GeV loses about 2.0 MeV for each g/cm2 of iron.
    assert 12.5 - ends[:, 3].mean() == pytest.approx(2.0e-3 * DENSITY * 300, rel=0.05)


@pytest.mark.parametrize("charge", [1, -1])
def test_the_field_bends_and_the_iron_scatters_as_theory_says(charge):
    design = wide_shield(1.0, 0.5)
    ends = problem.track_ends(design, beam(100.0, charge), 2)
    cores = shield.blocks(np.array([*design.values()]))[::7]
    middles, lengths = np.mean([c.z for c in cores], 1), np.ptp([c.z for c in cores], axis=1)
    momenta = 100 - (100 - np.median(ends[:, 3])) * (lengths.cumsum() - lengths / 2) / lengths.sum()
    levers = (shield.DETECTOR - middles) / momenta
    bend = 0.2998 * shield.TESLA * (lengths * shield.POLARITIES) @ levers
    assert np.median(ends[:, 0]) == pytest.approx(charge * bend, rel=0.05)
    # Highland's formula, against the width of the hits' central 68%.
    depths = lengths / RADIATION_LENGTH
    spread = 0.0136 * (1 + 0.038 * np.log(depths.sum())) * (depths @ levers**2) ** 0.5
    assert np.ptp(np.quantile(ends[:, 1], [0.16, 0.84])) / 2 == pytest.approx(spread, rel=0.2)


def test_a_stopped_muon_costs_nothing():
    hits = problem.hits(wide_shield(2.5, 2.5), beam(3.0, 1, 20), np.random.default_rng(1))
    assert not hits[:, 3].any()
    assert not problem.loss(hits).any()


def test_a_replication_depends_on_its_seed_and_not_on_earlier_shields():
    muon = problem.muon()
    first = muon.simulate(muon.start, 1).samples.outputs
    for side in ("low", "high"):
        extreme = {name: getattr(own, side) for name, own in muon.variables.items()}
        assert 0 < muon.simulate(extreme, 1) < 1
    assert np.array_equal(first, muon.simulate(muon.start, 1).samples.outputs)
    assert not np.array_equal(first, muon.simulate(muon.start, 2).samples.outputs)


def test_a_script_that_used_geant4_ends_quietly():
    script = "from simwright.problems.muon.problem import muon; m = muon(); m.simulate(m.start, 1)"
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, b"", b"")


def test_workers_give_the_results_of_one_process(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('budget = 125\n[simulator]\nbuiltin = "muon"\nsamples = 10')
    with without_report():
        for workers in "12":
            ended = simwright("run", study, "--workers", workers, "--out", tmp_path / workers)
            assert ended.code == 0, ended.err
    assert exported(tmp_path / "1") == exported(tmp_path / "2")


def test_the_demo_beats_the_start_on_fresh_muons(tmp_path):
    ended = simwright("demo", "muon", "--out", tmp_path, "--json")
    assert ended.code == 0, ended.err
    assert ended.json["failures"] == 0
    assert ended.json["gain"]["low"] > 0.15
    assert "simplified one of Simwright" in (tmp_path / "report.html").read_text()
