"""The Information-Bundling Position Auction, from auction logs to a deployable plan."""
