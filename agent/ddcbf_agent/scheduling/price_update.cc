// price_update.py states the equations, and defines this as `plain_update_prices`. A lane is a
// sampled subband.
#include "../native/solver.hh"

namespace {

typedef Floats8 V;
typedef Complex<double> Z;

class Updater {
    const PriceUpdate &work;
    const Size ports = work.ports;
    const Size layers = work.own * ports;
    const Size sampled = (work.subbands - 1) / work.step + 1;
    const Matrix<Complex64> effective =
        view(work.effective, work.instantaneous * ports * layers, sampled);
    const Matrix<float> error_leakage = view(work.error_leakage, work.users, layers);
    Scratch<double> share{layers};
    Scratch<V> amplitude{layers};
    Scratch<Complex<V>> a{ports, layers}, products{ports, ports};
    Scratch<Z> covariance{ports, ports}, fair{ports, ports}, square{ports, ports}, seen{ports};

    // Fills `covariance` with a user's interference, and returns its signal.
    double deliver(Size u) {
        double signal = 0;
        double loading = 0;
        for (Size l = 0; l < layers; l++) {
            if (l / ports == u) signal += ports * share(l) * error_leakage(u, l);
            else loading += share(l) * error_leakage(u, l);
        }
        covariance.clear();
        if (u < work.instantaneous) {
            for (Size p = 0; p < ports; p++)
                for (Size l = 0; l < layers; l++) {
                    const Complex64 *from = effective.row((u * ports + p) * layers + l);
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
        double faded = work.fading_loss * error_leakage(k, l);
        auto wanted = [&](Size p) {
            return as<double>(effective((k * ports + p) * layers + l, s));
        };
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

    void price_user(Size k) {
        auto inverse = view(work.receiver, layers, ports).some_rows(k * ports, ports);
        auto marginal = view(work.marginal, layers, work.subbands);
        multiply<CONJUGATE>(square, inverse, inverse);
        fair.clear();
        for (Size l = k * ports; l < (k + 1) * ports; l++)
            for (Size s = 0; s < sampled; s++)
                add_sensitivity(inverse, l, s, (double)marginal(l, s * work.step) / sampled);
        auto out = view(work.matrices, 2 * layers, ports).some_rows(2 * k * ports, 2 * ports);
        for (Size p = 0; p < ports; p++)
            for (Size q = 0; q < ports; q++) {
                out(p, q) = {fair(p, q).re, fair(p, q).im};
                out(ports + p, q) = {covariance(p, q).re, covariance(p, q).im};
                fault += 0 * (fair(p, q).re + fair(p, q).im);
            }
    }

  public:
    double fault = 0;  // zero while all results are finite

    explicit Updater(const PriceUpdate &update) : work(update) {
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
            double *delivered = view(work.delivered, work.users, 1 + ports).row(u);
            delivered[0] = deliver(u);
            for (Size p = 0; p < ports; p++) delivered[1 + p] = covariance(p, p).re;
            for (Size i = 0; i <= ports; i++) fault += 0 * delivered[i];
            if (u < work.own) price_user(u);
        }
    }
};

}  // namespace

// Returns whether all results are finite.
EXPORT Size update_prices(const PriceUpdate *work) { return Updater(*work).fault == 0; }
