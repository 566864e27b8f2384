"""From the caller's frame to chunks of numbers. `pipeline.run` takes the steps in this order.

    source    Take any kind of frame as a `Table`. Later, fetch its rows.
    resolve   Check each column's name and type, and describe the variables in a `Resolved`.
    learn     Fill in their levels, keys and knots, from the rows.
    layout    Derive each term's column, and give it a position in a row of numbers, in a `Design`.
    read      Run the design's query, check the values, and give the complete rows as NumPy arrays.

So the text column `site` is a `Label` after `resolve`, has its `Levels` after `learn`, is an indicator such as
`site[north]` for each level but the first after `layout`, and is arrays of 0 and 1 after `read`.

Two-way clusters take the last two steps three times, as `clusters.py` sets out.

A `Naming` goes beside the numbers to the results, which put the caller's names back on them.
"""
