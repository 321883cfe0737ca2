"""Checks that nearcast can serve on a cluster, without writing anything there."""
