#define _POSIX_C_SOURCE 200809L
#include "ddcbf.h"

#include <math.h>
#include <msgpack.h>
#include <stdatomic.h>
#include <stdio.h>
#include <time.h>
#include <zmq.h>

enum { BUFFERS = 8, RECONNECT_US = 1000000 };

/* ZeroMQ sends from a buffer without copying it, and says from its own thread when it has done. */
typedef struct {
    char *bytes;
    size_t used, room;
    atomic_int lent;
} Buffer;

struct ddcbf {
    void *context, *socket;
    Buffer buffers[BUFFERS], *filling;
    msgpack_packer packer;
    msgpack_zone zone;
    zmq_msg_t frame;
    uint64_t serial; /* goes ahead of each message, and comes back with its reply */
    long refusals;
    char *endpoint;
    int64_t reconnect_at_us;
    char error[320];
};

static int64_t now_us(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static int append(void *client, const char *bytes, size_t count) {
    Buffer *b = ((ddcbf *)client)->filling;
    if (count && b->used + count <= b->room) memcpy(b->bytes + b->used, bytes, count);
    b->used += count;
    return 0;
}

static void give_back(void *bytes, void *buffer) { (void)bytes, ((Buffer *)buffer)->lent = 0; }

static int set_key(void *socket, int option, const char *key) {
    return !key || zmq_setsockopt(socket, option, key, strlen(key));
}

ddcbf *ddcbf_open(const ddcbf_options *o) {
    size_t room = o->max_request_bytes ? o->max_request_bytes : 1 << 20;
    ddcbf *c = room <= DDCBF_MAX_REQUEST_BYTES ? calloc(1, sizeof *c) : NULL;
    if (!c) return NULL;
    int on = 1, off = 0, failed = !msgpack_zone_init(&c->zone, 1 << 16);
    zmq_msg_init(&c->frame);
    msgpack_packer_init(&c->packer, c, append);
    for (Buffer *b = c->buffers; b < c->buffers + BUFFERS; b++)
        if ((b->bytes = malloc(b->room = room)))
            memset(b->bytes, 1, room); /* no page faults later */
        else failed = 1;
    c->socket = zmq_socket(c->context = zmq_ctx_new(), ZMQ_DEALER);
    /* Nothing queues for an agent that is not there: it would be stale on arrival. */
    zmq_setsockopt(c->socket, ZMQ_IMMEDIATE, &on, sizeof on);
    zmq_setsockopt(c->socket, ZMQ_LINGER, &off, sizeof off);
    if (o->server_key)
        failed |= set_key(c->socket, ZMQ_CURVE_SERVERKEY, o->server_key) ||
                  set_key(c->socket, ZMQ_CURVE_PUBLICKEY, o->public_key) ||
                  set_key(c->socket, ZMQ_CURVE_SECRETKEY, o->secret_key);
    if (o->endpoint && strchr(o->endpoint, '[')) zmq_setsockopt(c->socket, ZMQ_IPV6, &on, sizeof on);
    c->endpoint = o->endpoint ? strdup(o->endpoint) : NULL;
    c->reconnect_at_us = now_us() + RECONNECT_US;
    if (!failed && c->endpoint && !zmq_connect(c->socket, c->endpoint)) return c;
    ddcbf_close(c);
    return NULL;
}

void ddcbf_close(ddcbf *c) {
    zmq_msg_close(&c->frame), zmq_close(c->socket), zmq_ctx_term(c->context);
    for (int i = 0; i < BUFFERS; i++) free(c->buffers[i].bytes);
    if (c->zone.chunk_list.head) msgpack_zone_destroy(&c->zone);
    free(c->endpoint), free(c);
}

const char *ddcbf_error(const ddcbf *c) { return c->error; }
long ddcbf_refusals(const ddcbf *c) { return c->refusals; }

static ddcbf_status fail(ddcbf *c, ddcbf_status status, const char *why) {
    snprintf(c->error, sizeof c->error, "%s", why);
    return status;
}

/* The protocol takes nil for a key that is left out, so a message has a fixed number of keys. */
static void text(ddcbf *c, const char *s) { msgpack_pack_str_with_body(&c->packer, s, strlen(s)); }

static void number(ddcbf *c, const char *key, const double *value) {
    text(c, key), value ? msgpack_pack_double(&c->packer, *value) : msgpack_pack_nil(&c->packer);
}

static void unless_zero(ddcbf *c, const char *key, double value) {
    number(c, key, value ? &value : NULL);
}

static void list(ddcbf *c, const char *key, const int64_t *whole, const double *real, int count) {
    text(c, key),
        whole || real ? msgpack_pack_array(&c->packer, count) : msgpack_pack_nil(&c->packer);
    for (int i = 0; i < count && (whole || real); i++)
        if (whole) msgpack_pack_int64(&c->packer, whole[i]);
        else if (isnan(real[i])) msgpack_pack_nil(&c->packer);
        else msgpack_pack_double(&c->packer, real[i]);
}

static void layers(ddcbf *c, const int64_t *counts, int users) {
    text(c, "layers"),
        counts ? msgpack_pack_array(&c->packer, users) : msgpack_pack_nil(&c->packer);
    for (int i = 0; counts && i < users; i++)
        counts[i] < 0 ? msgpack_pack_nil(&c->packer) : msgpack_pack_int64(&c->packer, counts[i]);
}

static void csi(ddcbf *c, const void *data, size_t entry_bytes, const int64_t *shape, int axes) {
    text(c, "csi"), msgpack_pack_map(&c->packer, 3);
    text(c, "dtype"), text(c, entry_bytes == 4 ? "cint16" : "complex64");
    list(c, "shape", shape, NULL, axes);
    for (int i = 0; i < axes; i++) entry_bytes *= data && shape[i] > 0 ? shape[i] : 0;
    text(c, "data"), msgpack_pack_bin_with_body(&c->packer, data, entry_bytes);
}

static int begin(ddcbf *c, const char *type, int64_t slot, int more_keys, int64_t deadline_us) {
    for (int i = 0; (c->filling = c->buffers + i)->lent; i = (i + 1) % BUFFERS)
        if (i == BUFFERS - 1 && now_us() >= deadline_us) return 0;
    c->filling->used = 0;
    msgpack_pack_map(&c->packer, 3 + more_keys);
    unless_zero(c, "v", 1), text(c, "type"), text(c, type);
    text(c, "slot"), msgpack_pack_int64(&c->packer, slot);
    return 1;
}

/* zmq_poll counts whole milliseconds, so the last two are spent looking. */
static int ready(ddcbf *c, short event, int64_t deadline_us) {
    zmq_pollitem_t item = {c->socket, 0, event, 0};
    do {
        int64_t left_ms = (deadline_us - now_us()) / 1000 - 1;
        if (zmq_poll(&item, 1, left_ms > 0 ? left_ms : 0) > 0) return 1;
    } while (now_us() < deadline_us);
    return 0;
}

/* ZeroMQ gives up for good on an agent that has once refused a key, so this connects anew. */
static int can_send(ddcbf *c, int64_t deadline_us) {
    for (;;) {
        int64_t due_us = c->reconnect_at_us;
        int is_ready = ready(c, ZMQ_POLLOUT, due_us < deadline_us ? due_us : deadline_us);
        if (!is_ready && now_us() < due_us) return 0;
        c->reconnect_at_us = now_us() + RECONNECT_US;
        if (is_ready) return 1;
        zmq_disconnect(c->socket, c->endpoint), zmq_connect(c->socket, c->endpoint);
    }
}

static msgpack_object get(msgpack_object map, const char *key) {
    for (unsigned i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++) {
        msgpack_object name = map.via.map.ptr[i].key;
        if (name.type == MSGPACK_OBJECT_STR && name.via.str.size == strlen(key) &&
            !memcmp(name.via.str.ptr, key, name.via.str.size))
            return map.via.map.ptr[i].val;
    }
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

static msgpack_object item(msgpack_object array, unsigned i) {
    int there = array.type == MSGPACK_OBJECT_ARRAY && i < array.via.array.size;
    return there ? array.via.array.ptr[i] : (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

static int whole(msgpack_object x) {
    if (x.type == MSGPACK_OBJECT_BOOLEAN) return x.via.boolean;
    if (x.type == MSGPACK_OBJECT_NEGATIVE_INTEGER) return x.via.i64;
    return x.type == MSGPACK_OBJECT_POSITIVE_INTEGER ? x.via.u64 : 0;
}

static double real(msgpack_object x) { return x.type == MSGPACK_OBJECT_FLOAT64 ? x.via.f64 : NAN; }

/* Sends the buffer, and reads replies up to its own. Without `reply`, just those that have come. */
static ddcbf_status exchange(ddcbf *c, int64_t deadline_us, msgpack_object *reply) {
    Buffer *b = c->filling;
    if (b->used > b->room)
        return fail(c, DDCBF_TOO_LARGE, "the message exceeds max_request_bytes; send fewer users");
    c->serial++;
    if (!can_send(c, deadline_us) ||
        zmq_send(c->socket, &c->serial, sizeof c->serial, ZMQ_SNDMORE | ZMQ_DONTWAIT) < 0)
        return fail(c, DDCBF_TIMEOUT, "no agent takes messages; start it, or check the keys");
    zmq_msg_t out;
    b->lent = 1;
    zmq_msg_init_data(&out, b->bytes, b->used, give_back, b);
    zmq_msg_send(&out, c->socket, ZMQ_DONTWAIT), zmq_msg_close(&out);
    for (int read = 0; (read < 2 || now_us() < deadline_us) && ready(c, ZMQ_POLLIN, deadline_us);
         read++) {
        uint64_t serial = 0;
        msgpack_object map = {.type = MSGPACK_OBJECT_NIL};
        zmq_recv(c->socket, &serial, sizeof serial, ZMQ_DONTWAIT);
        zmq_msg_recv(&c->frame, c->socket, ZMQ_DONTWAIT);
        msgpack_zone_clear(&c->zone);
        msgpack_unpack(zmq_msg_data(&c->frame), zmq_msg_size(&c->frame), NULL, &c->zone, &map);
        msgpack_object why = get(map, "message");
        int refused = why.type == MSGPACK_OBJECT_STR;
        if (refused)
            c->refusals++,
                snprintf(c->error, sizeof c->error, "%.*s", (int)why.via.str.size, why.via.str.ptr);
        if (serial == c->serial && reply) *reply = map;
        if (serial == c->serial) return refused ? DDCBF_REFUSED : DDCBF_OK;
    }
    return reply ? fail(c, DDCBF_TIMEOUT, "no reply in time") : DDCBF_OK;
}

static const char *const BUSY = "earlier messages are still unsent; is the agent frozen?";

ddcbf_status ddcbf_sound(ddcbf *c, const ddcbf_sounding *s, long timeout_us) {
    int64_t deadline_us = now_us() + timeout_us,
            shape[] = {s->n_users, s->ports, s->antennas, s->subbands};
    msgpack_object reply;
    if (!begin(c, "sounding", s->slot, 9, deadline_us)) return fail(c, DDCBF_TIMEOUT, BUSY);
    list(c, "users", s->users, NULL, s->n_users);
    list(c, "gain_db", NULL, s->gain_db, s->n_users),
        list(c, "snr_db", NULL, s->snr_db, s->n_users);
    list(c, "cqi_db", NULL, s->cqi_db, s->n_users);
    unless_zero(c, "first_port", s->first_port);
    unless_zero(c, "ports", s->all_ports);
    unless_zero(c, "first_subband", s->first_subband);
    unless_zero(c, "subbands", s->all_subbands);
    s->cint16 ? csi(c, s->cint16, 4, shape, 4) : csi(c, s->complex64, 8, shape, 4);
    return exchange(c, deadline_us, timeout_us ? &reply : NULL);
}

ddcbf_status ddcbf_feedback(ddcbf *c, int64_t slot, int n_users, const int64_t *users,
                            const double *sinr_db, long timeout_us) {
    int64_t deadline_us = now_us() + timeout_us;
    msgpack_object reply;
    if (!begin(c, "feedback", slot, 2, deadline_us)) return fail(c, DDCBF_TIMEOUT, BUSY);
    list(c, "users", users, NULL, n_users);
    list(c, "sinr_db", NULL, sinr_db, n_users);
    return exchange(c, deadline_us, timeout_us ? &reply : NULL);
}

ddcbf_status ddcbf_beams(ddcbf *c, const ddcbf_request *r, ddcbf_reply *out, long timeout_us) {
    int64_t deadline_us = now_us() + timeout_us,
            shape[] = {r->subbands ? r->subbands : 1, r->n_users, r->antennas};
    msgpack_object reply;
    if (!begin(c, "slot", r->slot, 9, deadline_us)) return fail(c, DDCBF_TIMEOUT, BUSY);
    list(c, "serve", r->serve, NULL, r->n_serve), list(c, "weights", NULL, r->weights, r->n_serve);
    number(c, "power_dbm", r->power_dbm), number(c, "noise_dbm", r->noise_dbm);
    number(c, "antenna_power_dbm", r->antenna_power_dbm);
    if (r->csi) {
        list(c, "users", r->users, NULL, r->n_users), csi(c, r->csi, 8, shape, 3);
        unless_zero(c, "csi_age", r->csi_age), unless_zero(c, "csi_error", r->csi_error);
    } else {
        int64_t band[] = {r->first_subband, r->band_subbands};
        layers(c, r->layers, r->n_serve);
        list(c, "band", band[0] || band[1] ? band : NULL, NULL, 2);
        unless_zero(c, "max_layers", r->max_layers), unless_zero(c, "w_bits", r->w_bits);
    }
    ddcbf_status status = exchange(c, deadline_us, &reply);
    if (status) return status;
    msgpack_object w = get(reply, "w"), data = get(w, "data"), size = get(w, "shape"),
                   source = get(reply, "source");
    if (data.type != MSGPACK_OBJECT_BIN || source.type != MSGPACK_OBJECT_STR)
        return fail(c, DDCBF_REFUSED, "the reply has no beams; is this an agent's radio endpoint?");
    out->subbands = whole(item(size, 0)), out->n_layers = whole(item(size, 1)),
    out->antennas = whole(item(size, 2));
    out->w = data.via.bin.ptr, out->w_bytes = data.via.bin.size;
    out->bits = whole(get(w, "bits")), out->scale = real(get(w, "scale"));
    for (int i = 0; i < r->n_serve && i < DDCBF_MAX_SERVE; i++) {
        out->layers[i] = r->csi ? 1 : whole(item(get(reply, "layers"), i));
        out->sinr_db[i] = real(item(get(reply, "sinr_db"), i));
    }
    out->plan_age_slots = whole(get(reply, "plan_age_slots"));
    msgpack_object name = get(reply, "decided_by");
    int named = name.type == MSGPACK_OBJECT_STR;
    snprintf(out->decided_by, sizeof out->decided_by, "%.*s", named ? (int)name.via.str.size : 0,
             named ? name.via.str.ptr : "");
    out->fallback = source.via.str.size != 5 || memcmp(source.via.str.ptr, "actor", 5);
    out->neighbours = whole(get(reply, "neighbours")), out->late = whole(get(reply, "late"));
    return DDCBF_OK;
}
