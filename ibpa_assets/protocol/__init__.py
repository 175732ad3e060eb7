"""What the online auction is sent, answers and logs, and how that is read for a plan.

A decision log holds each request as it was sent, so the server and the log's reader share this.
"""
