"""Ids for rows that have none, or that share one."""

import numpy as np
import pandas as pd


def content_ids(content: pd.DataFrame) -> pd.Series:
    """Return an id made from each row's values, so it does not depend on the other rows."""
    hashes = pd.util.hash_pandas_object(content, index=False).to_numpy()
    digits = np.frombuffer(hashes.astype(">u8").tobytes().hex().encode(), dtype="S16")
    return pd.Series(digits.astype(str), index=content.index, dtype="str")


def with_suffix(ids: pd.Series, repeat: pd.Series) -> pd.Series:
    """Return `id` for repeat 0, then `id#2`, `id#3` and so on."""
    is_repeat = repeat > 0
    return ids.mask(is_repeat, ids[is_repeat] + "#" + (repeat[is_repeat] + 1).astype("str"))


def made_unique(ids: pd.Series) -> pd.Series:
    """Return ids in which each repeat of an earlier one has a suffix."""
    while not ids.is_unique:  # again if the file itself already had an "id#2"
        ids = with_suffix(ids, ids.groupby(ids, sort=False).cumcount())
    return ids
