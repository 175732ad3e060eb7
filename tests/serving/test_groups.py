import asyncio
import json

import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.serving import Auctioneer
from ibpa_assets.serving.groups import LARGEST_GROUP, Groups
from ibpa_assets.serving.replay import replay_log
from ibpa_assets.serving.service import Service
from tests.serving.plans import REQUESTS, example_plan


def at_once(groups, bodies, cancelled=None):
    async def ask():
        answers = list(map(groups.answer, bodies))
        if cancelled is not None:
            answers.pop(cancelled).cancel()
        return await asyncio.gather(*answers, return_exceptions=True)

    return asyncio.run(ask())


def test_waiting_requests_are_decided_together_in_order_but_for_cancelled_ones():
    sizes = []
    groups = Groups(lambda bodies: sizes.append(len(bodies)) or bodies)
    bodies = [b"%d" % number for number in range(LARGEST_GROUP + 3)]
    assert at_once(groups, bodies, cancelled=0) == bodies[1:]
    assert sizes == [LARGEST_GROUP - 1, 3]


@pytest.mark.parametrize("fault", [None, {"segment": "tablet"}, {"reserve": 1}])
def test_a_group_is_answered_as_its_requests_would_be_one_by_one(tmp_path, fault):
    keyed = REQUESTS[0] | {"idempotency_key": "a"}
    requests = [keyed, REQUESTS[1], keyed | (fault or {}), keyed, REQUESTS[2]]
    example_plan().save(tmp_path / "plan.ibpa")
    service = Service(tmp_path / "plan.ibpa", log=tmp_path / "log", seed=3)
    answers = at_once(service.groups, [json.dumps(request).encode() for request in requests])
    service.close()
    if fault:
        assert isinstance(error := answers.pop(2), InputError) and "another request" in str(error)
        del requests[2]
    assert list(map(json.loads, answers)) == list(
        map(Auctioneer(example_plan(), seed=3).run, requests)
    )
    result = replay_log(tmp_path / "log")
    assert (result.decisions, result.reproduced) == (3, True)
