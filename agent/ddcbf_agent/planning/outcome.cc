// outcome.py states the equations, and defines this as `plain_settle`. A lane is a sampled subband.
#include "../native/solver.hh"
#include "../neighbours/entry.hh"

namespace {

typedef Floats8 V;
typedef Complex<double> Z;

enum { PRIORITY, ABSENT, STANDING };

class Settler {
    const Settlement &work;
    const Size ports = work.ports;
    const Size layers = work.own * ports;
    const Size sampled = (work.subbands - 1) / work.step + 1;
    const Matrix<Complex64> arrival = view(work.arrival, work.resolved *ports *layers, sampled);
    const Matrix<float> diffuse = view(work.diffuse, work.users, layers);
    const Matrix<double> standing = view(work.standing, work.own, STANDING);
    const Matrix<Complex128> price = view(work.price, layers, ports);
    Scratch<double> share{layers};
    Scratch<V> amplitude{layers};
    Scratch<Complex<V>> a{ports, layers}, products{ports, ports};
    Scratch<Z> covariance{ports, ports}, fair{ports, ports}, square{ports, ports}, seen{ports};

    // Fills `covariance` with a user's interference, and returns its signal.
    double deliver(Size u) {
        double signal = 0;
        double loading = 0;
        for (Size l = 0; l < layers; l++) {
            if (l / ports == u) signal += ports * share(l) * diffuse(u, l);
            else loading += share(l) * diffuse(u, l);
        }
        covariance.clear();
        if (u < work.resolved) {
            for (Size p = 0; p < ports; p++)
                for (Size l = 0; l < layers; l++) {
                    const Complex64 *from = arrival.row((u * ports + p) * layers + l);
                    a(p, l) = scaled(load<V>(from, sampled), amplitude(l));
                    if (l / ports != u) continue;
                    signal += sum_of_lanes(power(a(p, l)));
                    a(p, l) = Complex<V>{};
                }
            multiply<CONJUGATE>(products, a, a);
            for (Size p = 0; p < ports; p++) {
                for (Size q = 0; q < ports; q++)
                    covariance(p, q) = {sum_of_lanes(products(p, q).re),
                                        sum_of_lanes(products(p, q).im)};
                loading += 1e-6 * covariance(p, p).re;
            }
        }
        for (Size p = 0; p < ports; p++) covariance(p, p).re += loading;
        return signal;
    }

    // fair += weight Omega, for layer l on sampled subband s. `square` is R^-2.
    void add_sensitivity(Matrix<Complex128> inverse, Size l, Size s, double weight) {
        Size k = l / ports;
        double faded = work.fading_loss * diffuse(k, l);
        auto wanted = [&](Size p) { return as<double>(arrival((k * ports + p) * layers + l, s)); };
        double gain = 1e-30;
        for (Size p = 0; p < ports; p++) {
            seen(p) = {};
            for (Size q = 0; q < ports; q++) accumulate<SET>(seen(p), inverse(p, q), wanted(q));
            gain += (seen(p) * conjugate(wanted(p))).re + faded * inverse(p, p).re;
        }
        for (Size p = 0; p < ports; p++)
            for (Size q = 0; q < ports; q++) {
                Z omega = seen(p) * conjugate(seen(q)) + scaled(square(p, q), faded);
                fair(p, q) = fair(p, q) + scaled(omega, weight / gain);
            }
    }

    void settle_own(Size k) {
        auto inverse = view(work.receiver, layers, ports).some_rows(k * ports, ports);
        auto bid = view(work.bid, layers, work.subbands);
        multiply<CONJUGATE>(square, inverse, inverse);
        fair.clear();
        for (Size l = k * ports; l < (k + 1) * ports; l++)
            for (Size s = 0; s < sampled; s++)
                add_sensitivity(inverse, l, s, (double)bid(l, s * work.step) / sampled);
        double pull = standing(k, ABSENT) ? 0 : 1 - work.memory;
        for (Size p = 0; p < ports; p++)
            for (Size q = 0; q < ports; q++) {
                Size row = k * ports + p;
                Z old = as<double>(view(work.old_price, layers, ports)(row, q));
                Z moved = old + scaled(fair(p, q) - old, pull);
                price(row, q) = {moved.re, moved.im};
                view(work.interference, layers, ports)(row, q) = {covariance(p, q).re,
                                                                  covariance(p, q).im};
                fault += 0 * (moved.re + moved.im);
            }
    }

    float sendable(double value) {
        fault += 0 * value;
        return clipped(value, 0.0, work.highest_power);
    }

    void report(Size u, double signal) {
        Size place = view(work.places, work.users)(u);
        float *entry = view(work.entries, work.users, ENTRIES).row(place);
        auto matrices = view(work.matrices, work.users * 2 * ports, ports)
                            .some_rows(place * 2 * ports, 2 * ports);
        bool held = u < work.own && standing(u, ABSENT) <= work.hold_requests;
        double interference = 0;
        matrices.clear();
        for (Size p = 0; p < ports; p++) {
            interference += covariance(p, p).re / ports;
            matrices(p, p).re = sendable(covariance(p, p).re);
            if (held) matrices(ports + p, p).re = sendable(price(u * ports + p, p).re);
        }
        entry[SIGNAL] = sendable(signal);
        entry[INTERFERENCE] = sendable(interference);
        entry[WEIGHT] = held ? standing(u, PRIORITY) : 0;
        entry[SERVED] = held;
        entry[AGE] = held ? standing(u, ABSENT) : 0;
    }

  public:
    double fault = 0;  // zero while all results are finite

    explicit Settler(const Settlement &settlement) : work(settlement) {
        require(sampled <= 8);
        auto sent = view(work.sent, layers, work.subbands);
        share.clear();
        amplitude.clear();
        for (Size l = 0; l < layers; l++) {
            for (Size b = 0; b < work.subbands; b++) share(l) += sent(l, b);
            share(l) /= work.subbands;
            for (Size s = 0; s < sampled; s++)
                amplitude(l)[s] = sqrtf(sent(l, s * work.step) / sampled);
        }
        for (Size u = 0; u < work.users; u++) {
            double signal = deliver(u);
            if (u < work.own) settle_own(u);
            report(u, signal);
        }
        for (Size b = 0; b < work.subbands; b++) {
            double asked = view(work.asked_power_price, work.subbands)(b);
            double old = view(work.old_power_price, work.subbands)(b);
            double settled = sqrt(old * larger(asked, work.least_power_price));
            view(work.power_price, work.subbands)(b) = settled;
            fault += 0 * settled;
        }
    }
};

}  // namespace

// Returns whether all results are finite.
EXPORT Size settle(const Settlement *work) { return Settler(*work).fault == 0; }
