"""The Spark side of the search for nearest neighbours.

`building` turns a reference into an index, which is `whole` or `sharded`. `answering` audits it on
some queries and adds their lists. `ids` lets an id of any type travel as bytes.
"""
