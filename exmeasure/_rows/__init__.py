"""Blocks of rows, in memory or on Dask, and sums over them.

Every array that has a value for each row keeps the rows on its last axis.
"""
