/* One call through libspandsp: a Class 1 modem on a pty, a T.38 gateway, and a T.38 fax machine.
 *
 *     t38 FILE.tif ECM      ECM is 1 or 0: whether the gateway lets error correction through
 *
 * Prints the pty's name. When the call is over, prints the machine's result (0 is success), its
 * pages, its rate and whether it used ECM. It then goes on answering commands until it is ended.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

#include <spandsp.h>

enum { SAMPLES = 160, BYTES_PER_STEP = 64 }; /* a step is 20 ms; 14400 bit/s fills 36 bytes */

struct packet_path {
    t38_core_state_t *to;
    uint16_t number;
};

static int pty, dialled, connected, modem_is_full;

static int to_pty(at_state_t *at, void *unused, const uint8_t *bytes, size_t size)
{
    return write(pty, bytes, size);
}

static int on_modem_control(t31_state_t *modem, void *unused, int what, const char *argument)
{
    if (what == AT_MODEM_CONTROL_CALL)
        dialled = 1;
    else if (what == AT_MODEM_CONTROL_HANGUP)
        connected = 0;
    else if (what == AT_MODEM_CONTROL_CTS)
        modem_is_full = argument == NULL;
    return 0;
}

static int pass_packet(t38_core_state_t *from, void *user, const uint8_t *bytes, int size, int copies)
{
    struct packet_path *path = user;
    t38_core_rx_ifp_packet(path->to, bytes, size, path->number++);
    return 0;
}

static void on_call_end(t30_state_t *machine, void *unused, int result)
{
    t30_stats_t call;
    t30_get_transfer_statistics(machine, &call);
    printf("%d %d %d %d\n", result, call.pages_rx, call.bit_rate, call.error_correcting_mode);
}

static void open_pty(void)
{
    struct termios mode;
    pty = posix_openpt(O_RDWR | O_NOCTTY | O_NONBLOCK);
    if (pty < 0 || grantpt(pty) || unlockpt(pty))
        exit(1);
    int other_end = open(ptsname(pty), O_RDWR | O_NOCTTY); /* kept, so that the pty lasts */
    tcgetattr(other_end, &mode);
    cfmakeraw(&mode);
    tcsetattr(other_end, TCSANOW, &mode);
    puts(ptsname(pty));
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return 2;
    setlinebuf(stdout);

    struct packet_path to_machine = {0}, to_gateway = {0};
    t31_state_t *modem = t31_init(NULL, to_pty, NULL, on_modem_control, NULL, NULL, NULL);
    t38_gateway_state_t *gateway = t38_gateway_init(NULL, pass_packet, &to_machine);
    t38_terminal_state_t *terminal = t38_terminal_init(NULL, 0, pass_packet, &to_gateway);
    to_machine.to = t38_terminal_get_t38_core_state(terminal);
    to_gateway.to = t38_gateway_get_t38_core_state(gateway);

    int modems = T30_SUPPORT_V27TER | T30_SUPPORT_V29 | T30_SUPPORT_V17;
    t38_gateway_set_supported_modems(gateway, modems);
    t38_gateway_set_ecm_capability(gateway, atoi(argv[2]));
    t30_state_t *machine = t38_terminal_get_t30_state(terminal);
    t30_set_supported_modems(machine, modems);
    t30_set_ecm_capability(machine, 1);
    t30_set_supported_compressions(machine, T30_SUPPORT_T4_1D_COMPRESSION
        | T30_SUPPORT_T4_2D_COMPRESSION | T30_SUPPORT_T6_COMPRESSION);
    t30_set_tx_ident(machine, "+15550199");
    t30_set_rx_file(machine, argv[1], -1);
    t30_set_phase_e_handler(machine, on_call_end, NULL);
    open_pty();

    struct timespec next;
    clock_gettime(CLOCK_MONOTONIC, &next);
    for (int begun = 0;;) {
        char bytes[BYTES_PER_STEP];
        ssize_t size = modem_is_full ? 0 : read(pty, bytes, sizeof bytes);
        if (size > 0)
            t31_at_rx(modem, bytes, size);
        if (dialled) {
            dialled = 0;
            begun = connected = 1;
            t31_call_event(modem, AT_CALL_EVENT_CONNECTED);
        }
        int16_t out[SAMPLES] = {0}, back[SAMPLES] = {0};
        if (connected)
            t31_tx(modem, out, SAMPLES);
        if (begun) {
            t38_gateway_rx(gateway, out, SAMPLES);
            t38_terminal_send_timeout(terminal, SAMPLES);
            t38_gateway_tx(gateway, back, SAMPLES);
        }
        if (connected)
            t31_rx(modem, back, SAMPLES);

        next.tv_nsec += 20000000;
        next.tv_sec += next.tv_nsec / 1000000000;
        next.tv_nsec %= 1000000000;
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &next, NULL);
    }
}
