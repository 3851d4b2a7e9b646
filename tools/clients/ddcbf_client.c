/* The known answer of docs/stack.md, asked through the C library.
 *
 *   cc -o ddcbf_client ddcbf_client.c ddcbf.c -lzmq -lmsgpackc
 *   ./ddcbf_client tcp://127.0.0.1:5600
 */
#include "ddcbf.h"
#include <stdio.h>

int main(int argc, char **argv) {
    /* [antenna][subband], each I then Q. */
    static const int16_t report[4][2][2] = {{{1000, 0}, {1000, 0}},
                                            {{0, 1000}, {600, -800}},
                                            {{-1000, 0}, {0, 1000}},
                                            {{800, 600}, {-1000, 0}}};
    const int64_t user = 17;
    const double gain_db = -110, power_dbm = 30, noise_dbm = -95;
    ddcbf_sounding sounding = {.n_users = 1,
                               .ports = 1,
                               .antennas = 4,
                               .subbands = 2,
                               .users = &user,
                               .cint16 = **report,
                               .gain_db = &gain_db};
    ddcbf_request request = {.n_serve = 1,
                             .serve = &user,
                             .power_dbm = &power_dbm,
                             .noise_dbm = &noise_dbm,
                             .w_bits = 9};
    ddcbf_reply reply;
    ddcbf *agent =
        ddcbf_open(&(ddcbf_options){.endpoint = argc > 1 ? argv[1] : "tcp://127.0.0.1:5600"});
    if (!agent) return fputs("error: give an endpoint such as tcp://HOST:PORT\n", stderr), 1;
    int failed =
        ddcbf_sound(agent, &sounding, 2000000) || ddcbf_beams(agent, &request, &reply, 2000000);
    if (failed) {
        fprintf(stderr, "error: %s\n", ddcbf_error(agent));
    } else {
        printf("%d layer at %.1f dB; blocks of %d bits and scale %.9g:\n", reply.layers[0],
               reply.sinr_db[0], reply.bits, reply.scale);
        for (size_t i = 0; i < reply.w_bytes; i++) printf("%02x", ((const uint8_t *)reply.w)[i]);
        putchar('\n');
    }
    ddcbf_close(agent);
    return failed;
}
