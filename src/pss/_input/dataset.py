"""The data set: the one kind of thing that a statistical step reads.

It may hold rows, in memory or not, or only a scatter matrix. A step asks it for products and for what it can offer,
and never which it is:

- `n`, `p`, `batch`, `like` and `row_scale` give its shape, its place and its weights;
- `centred` and `in_units` give another view of it, with no copy of large data;
- `gram`, `gram_times`, `scatter_times`, `scatter_along` and `column_squares` are the products;
- `drawn`, `known_rows` and `all_rows` give rows, or None where there are none;
- `wide`, `cheap_products` and `in_memory` say what each of those costs.
"""

from dataclasses import replace

import numpy as np

from pss._backend.arrays import place
from pss._input.rescaled import RescaledRows
from pss._input.rows import Rows
from pss._input.sampling import sampling_keys, smallest_keys
from pss._input.scatter import Scatter

DataSet = Rows | Scatter
Multipliable = DataSet | RescaledRows
"""All that a decomposition needs is the products, which a view with rescaled rows has too."""


def condensed(data: DataSet, with_sample: bool) -> DataSet:
    """Read a long data set in a file or on a cluster once, for a method that would otherwise read it many times."""
    if not isinstance(data, Rows) or data.in_memory or data.wide or data.row_scale is not None:
        return data
    products, mean = data.near_origin().gram(True)
    scatter = Scatter(data.name, products / (data.n - 1), mean, data.n, data.like, data.labels)
    if not with_sample:
        return scatter
    numbers = place(smallest_keys(sampling_keys(np.arange(data.n))), data.like)
    return replace(scatter, sample=data.take(numbers), sample_numbers=numbers)
