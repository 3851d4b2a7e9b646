/* Strains the C library: with an agent at argv[1], none at argv[2], and a deaf one at argv[3]. */
#include "ddcbf.h"
#include <math.h>
#include <stdio.h>
#include <string.h>

static float csi[1 << 19];

int main(int argc, char **argv) {
    const int64_t users[] = {10, 11, 20}, nobody = 12;
    const float steps[3][2] = {{0.6f, 0.8f}, {-0.8f, 0.6f}, {0, -1}};
    for (int u = 0; u < 3; u++) {
        float *x = csi + 16 * u, *step = (float *)steps[u];
        for (x[0] = 1e-5f; x < csi + 16 * u + 14; x += 2)
            x[2] = x[0] * step[0] - x[1] * step[1], x[3] = x[0] * step[1] + x[1] * step[0];
    }
    ddcbf_request request = {
        .n_serve = 2, .serve = users, .csi = csi, .users = users, .n_users = 3, .antennas = 8};
    ddcbf_sounding large = {.n_users = 1,
                            .ports = 1,
                            .antennas = 256,
                            .subbands = 256,
                            .users = users,
                            .complex64 = csi};
    ddcbf_reply reply;
    ddcbf *agent = ddcbf_open(&(ddcbf_options){.endpoint = argv[1]});
    float w[32];
    if (argc < 4 || ddcbf_beams(agent, &request, &reply, 20000000)) return 1;
    memcpy(w, reply.w, sizeof w);
    for (int i = 0; i < 32; i++) printf("%.9g ", w[i]);

    ddcbf_beams(agent, &request, &reply, 0); /* its reply must not be taken for the next one's */
    request.serve = &nobody, request.n_serve = 1;
    printf("\n%d ", ddcbf_beams(agent, &request, &reply, 20000000) == DDCBF_REFUSED);
    printf("%ld %s\n", ddcbf_refusals(agent), ddcbf_error(agent));
    ddcbf_sounding part = large;
    const double sinr_db = 3;
    part.antennas = 8, part.subbands = 1;
    part.first_port = 1, part.all_ports = 2, part.first_subband = 2, part.all_subbands = 5;
    ddcbf_request sounded = {.slot = 1, .n_serve = 1, .serve = users};
    if (ddcbf_sound(agent, &part, 20000000) || ddcbf_beams(agent, &sounded, &reply, 20000000) ||
        reply.subbands != 5 || ddcbf_feedback(agent, 1, 1, users, &sinr_db, 20000000))
        return 1;
    const int64_t chosen = -1;
    const double cqi_db = NAN;
    part.cqi_db = &cqi_db;
    sounded.layers = &chosen, sounded.first_subband = 2, sounded.band_subbands = 3;
    if (ddcbf_sound(agent, &part, 20000000) || ddcbf_beams(agent, &sounded, &reply, 20000000) ||
        reply.subbands != 3 || reply.layers[0] < 1 || strcmp(reply.decided_by, "actor"))
        return 1;
    large.ports = 4;
    printf("%d\n", ddcbf_sound(agent, &large, 20000000) == DDCBF_TOO_LARGE);
    large.ports = 1;
    for (int i = 2; i < 4; i++) {
        ddcbf *lost = ddcbf_open(&(ddcbf_options){.endpoint = argv[i]});
        int timeouts = 0;
        for (int slot = 0; slot < 1500; slot++)
            ddcbf_sound(lost, &large, 0),
                timeouts += ddcbf_beams(lost, &request, &reply, 100) == DDCBF_TIMEOUT;
        printf("%d\n", timeouts), ddcbf_close(lost);
    }
    ddcbf_close(agent);
}
