"""The plan's file: what it names, what it refuses, and plans in the first format."""

import json
import re
import zipfile
from dataclasses import fields, replace

import numpy as np
import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.auction.storage import PLAN_FORMAT
from ibpa_assets.counterfactual import Study, design_mechanisms
from ibpa_assets.errors import InputError
from ibpa_assets.robust import Hedge, hedged_plan
from tests.auction.test_plan import MARKET, RELEASED_RULES, STORED, plan_for
from tests.markets import QUICK


def manifest(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("manifest.json"))


def reloaded(plan, folder):
    plan.save(folder / "again.ibpa")
    return Plan.load(folder / "again.ibpa")


def rewritten(source, folder, header=None, arrays=None):
    """A file with a sound checksum, whose header keys or arrays are changed. None removes one."""
    version, (old_header, old_arrays) = PLAN_FORMAT.read_as_stored(source)
    for key, value in (header or {}).items():
        section, _, inner = key.rpartition(".")
        (old_header[section] if section else old_header)[inner] = value
    kept = {name: a for name, a in (old_arrays | (arrays or {})).items() if a is not None}
    replace(PLAN_FORMAT, version=version).write(folder / "changed.ibpa", old_header, kept)
    return folder / "changed.ibpa"


@pytest.fixture(params=[1, 2])
def matched_file(request, tmp_path):
    if request.param == 1:
        return STORED / "matched-1.ibpa"
    plan_for("matched").save(tmp_path / "plan.ibpa")
    return tmp_path / "plan.ibpa"


def test_each_plan_of_a_study_names_its_mechanism_in_its_file(tmp_path):
    names = ("OPT-SB-FD", "OPT-SB-ND", "IBPA", "IBPA-matched", "IBPA-robust")
    study = Study(QUICK, mechanisms=names, hedge=Hedge(0.9))
    for name, plan in design_mechanisms(MARKET, study).items():
        loaded = reloaded(plan, tmp_path)
        stored = manifest(tmp_path / "again.ibpa")
        assert (stored["version"], stored["header"]["mechanism"]) == (2, name)
        assert (loaded.mechanism, loaded.hash) == (name, stored["sha256"][:16])
        assert name in loaded.heading()


def test_a_robust_plan_that_is_scalar_is_still_called_robust(tmp_path):
    plan = reloaded(hedged_plan(MARKET, Hedge(0.9, scalar="OPT-SB-ND"), settings=QUICK), tmp_path)
    assert (plan.mechanism, plan.rule) == ("IBPA-robust", "scalar")
    assert reloaded(replace(plan, mechanism=None), tmp_path).mechanism == "IBPA-robust"


@pytest.mark.parametrize("rule", RELEASED_RULES)
def test_a_plan_in_the_first_format_keeps_its_hash_and_claims_only_what_is_known(rule, tmp_path):
    stored = manifest(STORED / f"{rule}-1.ibpa")
    plan = Plan.load(STORED / f"{rule}-1.ibpa")
    as_released = Plan(*(getattr(plan, field.name) for field in fields(Plan)[:9]))
    for each in (plan, reloaded(plan, tmp_path), replace(plan), as_released):
        assert each.hash == stored["sha256"][:16]
    assert manifest(tmp_path / "again.ibpa") == stored  # so the release can still read it
    if rule == "scalar":
        discloses = len(set(plan.engine.blocks.block_of)) > 1
        assert plan.mechanism == ("OPT-SB-FD" if discloses else "OPT-SB-ND")
    else:
        assert plan.mechanism == {"published": "IBPA", "resampled": "IBPA-resampled"}.get(rule)


def test_a_name_given_to_an_old_plan_is_kept(tmp_path):
    named = replace(Plan.load(STORED / "matched-1.ibpa"), mechanism="IBPA-robust")
    assert reloaded(named, tmp_path).mechanism == "IBPA-robust"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header": {"rule": "dutch"}}, "unknown rule, 'dutch'"),
        ({"header": {"rule": "robust"}}, "unknown rule, 'robust'"),
        ({"header": {"rule": ["matched"]}}, "unknown rule, ['matched']"),
        ({"header": {"billing": "monthly"}}, "unknown billing, 'monthly'"),
        ({"header": {"tax": 0.2}}, "unknown header key, 'tax'"),
        ({"header": {"segments.levels": [1]}}, "unknown header key, 'segments.levels'"),
        ({"arrays": {"contexts/levels": np.ones(3)}}, "unknown array, 'contexts/levels'"),
        ({"arrays": {"tariffs/rungs": np.ones(3)}}, "unknown array, 'tariffs/rungs'"),
        ({"arrays": {"engine/menus/x": np.ones(3)}}, "unknown array, 'engine/menus/x'"),
        ({"arrays": {"qualities": None}}, "no complete plan"),
    ],
    ids=str,
)
def test_what_is_unknown_is_refused_by_name(matched_file, tmp_path, change, message):
    assert Plan.load(rewritten(matched_file, tmp_path)).hash == Plan.load(matched_file).hash
    with pytest.raises(InputError, match=rf"changed\.ibpa: .*{re.escape(message)}"):
        Plan.load(rewritten(matched_file, tmp_path, **change))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"mechanism": "IBPA-next"}, "unknown mechanism, 'IBPA-next'"),
        ({"mechanism": None}, "unknown mechanism, None"),
        ({"mechanism": "OPT-SB-FD"}, "matched rule cannot be 'OPT-SB-FD'"),
        ({"engine.kind": "by-context"}, "unknown kind of engine, 'by-context'"),
        ({"engine.kind": "published"}, "matched rule, but has a published engine"),
        ({"engine.rungs": 80}, "unknown header key, 'engine.rungs'"),
    ],
    ids=str,
)
def test_a_mechanism_or_engine_that_does_not_fit_is_refused(tmp_path, header, message):
    plan_for("matched").save(tmp_path / "plan.ibpa")
    with pytest.raises(InputError, match=rf"changed\.ibpa: .*{re.escape(message)}"):
        Plan.load(rewritten(tmp_path / "plan.ibpa", tmp_path, header))


def test_the_first_format_cannot_name_a_mechanism(tmp_path):
    with pytest.raises(InputError, match="unknown header key, 'mechanism'"):
        Plan.load(rewritten(STORED / "matched-1.ibpa", tmp_path, {"mechanism": "IBPA-robust"}))
