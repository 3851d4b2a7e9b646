/* Asks for beams until an agent admits it. Arguments: endpoint, agent's key, public, secret. */
#include "ddcbf.h"
#include <stdio.h>

int main(int argc, char **argv) {
    if (argc != 5) return 2;
    ddcbf *agent = ddcbf_open(&(ddcbf_options){
        .endpoint = argv[1], .server_key = argv[2], .public_key = argv[3], .secret_key = argv[4]});
    ddcbf_reply reply;
    int tries = 0;
    while (tries < 300 && ddcbf_beams(agent, &(ddcbf_request){0}, &reply, 200000)) tries++;
    printf("%d\n", tries);
    ddcbf_close(agent);
    return tries == 300;
}
