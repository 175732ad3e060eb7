"""What all bidders of an auction share: its context, and a common factor."""
