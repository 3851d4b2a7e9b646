// The steps of many links, which threads take in turn.
#include "../../native/arrays.hh"

EXPORT void predict_links(const Predicting *steps, Size count, Size *turns) {
    for (Size i; (i = next_turn(turns)) < count;) {
        if (steps[i].design) design_filters(steps[i].link, steps[i].out);
        apply_filters(steps[i].link, steps[i].out);
    }
}

EXPORT void store_samples(Storing *steps, Size count, Size *turns) {
    for (Size i; (i = next_turn(turns)) < count;) {
        Storing &step = steps[i];
        step.seen = store_sample(step.link, step.sample, step.amplitude, step.place, step.expected,
                                 step.row);
    }
}

EXPORT void rotate_links(const Rotating *steps, Size count, Size *turns) {
    for (Size i; (i = next_turn(turns)) < count;) refit_basis(steps[i].link);
}

EXPORT void fit_links(Fitting *steps, Size count, Size *turns) {
    for (Size i; (i = next_turn(turns)) < count;) {
        Fitting &step = steps[i];
        LinkState link = *step.link;
        step.tracked_count = classify(&link, step.least_gain);
        link.tracked_count = step.tracked_count;
        if (step.rounds)
            step.worth = fit_spectra(&link, step.rounds, step.forgetting, step.shrinkage);
    }
}
