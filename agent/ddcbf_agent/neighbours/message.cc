// The checks of message.py. Each returns whether all is well, and NaN is not.
#include "../native/arrays.hh"

EXPORT Size is_ascending(Integers given) {
    auto values = view(given, given.size);
    for (Size i = 1; i < values.rows; i++)
        if (values(i) <= values(i - 1)) return false;
    return true;
}

// `values` has whole rows, and each of `bounds` is the lowest and the highest of a column.
EXPORT Size is_within(Floats given, Floats given_bounds) {
    auto bounds = view(given_bounds, given_bounds.size / 2, 2);
    auto values = view(given, given.size / bounds.rows, bounds.rows);
    for (Size i = 0; i < values.rows; i++)
        for (Size j = 0; j < values.columns; j++)
            if (!(values(i, j) >= bounds(j, 0) && values(i, j) <= bounds(j, 1))) return false;
    return true;
}
