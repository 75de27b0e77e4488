"""The experiments of the redeployment papers, as plain functions that give the rows of a table."""
