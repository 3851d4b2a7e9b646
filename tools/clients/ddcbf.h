/* A client of one ddcbf agent, for a real-time thread. docs/protocol.md explains the fields.
 *
 * Build ddcbf.c with your radio, and link -lzmq -lmsgpackc (-lmsgpack-c from msgpack-c 6).
 * After ddcbf_open, no call outlasts its timeout or allocates memory for a payload. A client
 * belongs to one thread. The machine must be little-endian.
 */
#ifndef DDCBF_H
#define DDCBF_H
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum { DDCBF_MAX_SERVE = 128, DDCBF_MAX_REQUEST_BYTES = 17 << 20 };

typedef enum {
    DDCBF_OK,
    DDCBF_TIMEOUT,   /* no agent took the message, or no reply came; a late one is discarded */
    DDCBF_REFUSED,   /* by the agent */
    DDCBF_TOO_LARGE, /* for max_request_bytes; nothing was sent */
} ddcbf_status;

typedef struct ddcbf ddcbf;

typedef struct {
    const char *endpoint;
    size_t max_request_bytes; /* 0 for 1 MiB; eight such buffers are set aside */
    const char *server_key, *public_key, *secret_key; /* all three, in a network with keys */
} ddcbf_options;

typedef struct {
    int64_t slot; /* when it was measured */
    int n_users, ports, antennas, subbands;
    const int64_t *users;
    /* One of these: [user][port][antenna][subband], each I then Q. */
    const int16_t *cint16;
    const float *complex64;
    const double *gain_db, *snr_db; /* [user], or NULL */
    /* For a part of the channel: where it starts, and how many there are in all. Else zeros. */
    int first_port, all_ports, first_subband, all_subbands;
    const double *cqi_db; /* [user], or NULL. In this and in snr_db, NaN leaves a user out. */
} ddcbf_sounding;

/* Zero or NULL leaves a field out. */
typedef struct {
    int64_t slot;
    int n_serve;
    const int64_t *serve;
    const double *weights;
    const double *power_dbm, *noise_dbm, *antenna_power_dbm; /* one value each */
    /* To decide from the soundings: */
    const int64_t *layers; /* a negative count lets the agent choose for that user */
    int max_layers, w_bits;
    /* Or with CSI [subband][user][antenna], each I then Q: */
    const float *csi;
    const int64_t *users;
    int n_users, antennas, subbands, csi_age;
    double csi_error;
    /* From the soundings, for a group on a part of the band: */
    int first_subband, band_subbands;
} ddcbf_request;

typedef struct {
    int subbands, n_layers, antennas;
    /* [subband][layer][antenna] floats, each I then Q; or with `bits`, O-RAN's blocks. It may be
     * unaligned, and is valid until the next call. */
    const void *w;
    size_t w_bytes;
    int bits;
    double scale;
    int layers[DDCBF_MAX_SERVE];     /* for each of serve, if decided from the soundings */
    double sinr_db[DDCBF_MAX_SERVE]; /* NaN with no layer */
    int fallback, neighbours, late;
    int plan_age_slots;
    char decided_by[64];
} ddcbf_reply;

/* NULL if the endpoint, a key or the size is not valid. It does not wait for the agent. */
ddcbf *ddcbf_open(const ddcbf_options *options);
void ddcbf_close(ddcbf *client);

/* With no timeout these two only send, and a later call notes a refusal in ddcbf_refusals. */
ddcbf_status ddcbf_sound(ddcbf *client, const ddcbf_sounding *sounding, long timeout_us);
ddcbf_status ddcbf_feedback(ddcbf *client, int64_t slot, int n_users, const int64_t *users,
                            const double *sinr_db, long timeout_us);
ddcbf_status ddcbf_beams(ddcbf *client, const ddcbf_request *request, ddcbf_reply *reply,
                         long timeout_us);

/* The last thing that went wrong, and how many messages the agent has refused. */
const char *ddcbf_error(const ddcbf *client);
long ddcbf_refusals(const ddcbf *client);

#ifdef __cplusplus
}
#endif
#endif
