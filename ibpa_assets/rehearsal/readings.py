"""The names in the column `bids`, and the verdicts of a rehearsal. Quick to import."""

# What each advertiser bids under today's auction, what the logs hold, and what that is worth to it.
# The first two differ only after launch, for an advertiser that has moved its bids.
TODAY, AS_LOGGED, VALUES = "today", "as logged", "values"
SERVED = "served"  # not a rehearsal: what the decision logs show

AGREES, INCONCLUSIVE, CONTRADICTED = "agrees", "inconclusive", "contradicted"
