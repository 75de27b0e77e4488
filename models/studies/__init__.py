"""The studies: experiments beyond the main evaluation, as plain functions that return rows of results."""
