"""The rehearsal: plans on the publisher's own auctions, with only the rule changed.

A simulation draws its auctions from the model, so it cannot show what the model left out: who meets
whom, and what they all saw. Read `auctions` for what is kept of the logs, `takings` for running a
plan on them, and `scoring` for the result.
"""
