"""Reading the server's decision logs.

`files` finds them and gives their lines, `index` lists every decision, `sample` reads the bids of
some, and `history` puts those together.
"""
