"""The data set: the common interface through which every statistical step reads data.

It may hold rows, in memory or not, or only a scatter matrix. A step calls these methods, and does not test its type:

- `n`, `p`, `batch`, `like` and `row_scale` give its shape, device and weights;
- `centred` and `standardised_by` give another view of it, with no copy of large data;
- `gram`, `gram_times`, `scatter_times`, `scatter_along` and `column_squares` are the products;
- `subsample`, `available_rows` and `all_rows` give rows, or None where there are none;
- `wide`, `cheap_products` and `in_memory` describe the cost of those operations.
"""

from dataclasses import replace

import numpy as np

from pss._backend.arrays import to_device
from pss._input.rescaled import RescaledRows
from pss._input.rows import Rows
from pss._input.sampling import sampling_keys, smallest_keys
from pss._input.scatter import Scatter

DataSet = Rows | Scatter
Multipliable = DataSet | RescaledRows
"""All that a decomposition needs is the products, which a view with rescaled rows has too."""


def condense_to_scatter(data: DataSet, with_sample: bool) -> DataSet:
    """Reduce a long data set in a file or on a cluster to its scatter matrix, so that it is read only once."""
    if not isinstance(data, Rows) or data.in_memory or data.wide or data.row_scale is not None:
        return data
    products, mean = data.near_origin().gram(True)
    scatter = Scatter(data.name, products / (data.n - 1), mean, data.n, data.like, data.labels)
    if not with_sample:
        return scatter
    numbers = to_device(smallest_keys(sampling_keys(np.arange(data.n))), data.like)
    return replace(scatter, sample=data.take(numbers), sample_numbers=numbers)
