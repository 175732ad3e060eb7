"""What kind of bidders the logs show, and so which rule reads their bids."""
