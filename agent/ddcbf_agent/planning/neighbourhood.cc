// neighbourhood.py defines this as `plain_sums`.
#include "../native/arrays.hh"
#include "../neighbours/entry.hh"

namespace {

// Calls `take` with each entry's row in its message and among all users, and its mean over the
// band.
template <class Take> void for_entries(const Summing &work, const Heard &message, Take take) {
    auto users = view(work.users, work.users.size);
    auto named = view(message.users, message.users.size);
    auto entries = view(message.entries, message.subbands * named.rows, ENTRIES);
    for (Size row = 0, place = 0; row < named.rows; row++) {
        while (*users.row(place) < named(row)) place++;
        double entry[ENTRIES] = {};
        for (Size b = 0; b < message.subbands; b++)
            for (Size i = 0; i < ENTRIES; i++)
                entry[i] += (double)entries(b * named.rows + row, i) / message.subbands;
        take(row, place, entry, pow(work.returning, entry[AGE]));
    }
}

}  // namespace

EXPORT void sum_messages(const Summing *summing, const Heard *messages, Size count) {
    const Summing &work = *summing;
    Size ports = work.ports;
    auto sums = view(work.sums, work.users.size, 2 * ports + 1);
    auto interference = sums.block(0, 0, sums.rows, ports);
    auto price = sums.block(0, ports, sums.rows, ports);
    Scratch<double> totals(sums.rows, ENTRIES), plain_weight(sums.rows);
    sums.clear();
    totals.clear();
    plain_weight.clear();
    for (const Heard *message = messages; message < messages + count; message++) {
        Size theirs = message->ports;
        auto matrices = view(message->matrices, message->users.size * 2 * theirs, theirs);
        for_entries(work, *message, [&](Size row, Size place, double *entry, double presence) {
            for (Size i = 0; i < ENTRIES; i++) totals(place, i) += entry[i];
            for (Size p = 0; p < smaller(ports, theirs); p++) {
                interference(place, p) += larger(matrices(2 * row * theirs + p, p).re, 0.f);
                price(place, p) +=
                    larger(matrices((2 * row + 1) * theirs + p, p).re, 0.f) * presence;
            }
            if (theirs) return;
            for (Size p = 0; p < ports; p++) interference(place, p) += entry[INTERFERENCE];
            plain_weight(place) += entry[WEIGHT] * presence;
        });
    }
    for (Size u = 0; u < sums.rows; u++) {
        double signal = totals(u, SIGNAL);
        double rest = 1 + totals(u, INTERFERENCE);
        for (Size p = 0; p < ports; p++)
            price(u, p) += plain_weight(u) * signal / (signal + rest) / rest / ports;
        sums(u, 2 * ports) = totals(u, SERVED);
    }
}
