"""From staged files to the clean tables, with an account of every row that did not get there."""
