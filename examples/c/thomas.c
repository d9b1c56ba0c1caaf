/* Thomas's cyclically symmetric attractor, as a stepper that dynlearn calls by files or by a pipe.
 *
 *   cc -O2 -o thomas examples/c/thomas.c -lm
 *   ./thomas DT B INPUT OUTPUT     advances the state in INPUT by DT, with the damping B
 *   ./thomas DT B                  does so for each line of its standard input
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef DIGITS
#define DIGITS 17 /* all that a double holds */
#endif

static void rates(const double *u, double b, double *du) {
    for (int i = 0; i < 3; i++) du[i] = sin(u[(i + 1) % 3]) - b * u[i];
}

/* The classical Runge-Kutta method, in steps of at most 0.02. */
static void advance(double *u, double dt, double b) {
    int steps = (int)ceil(dt / 0.02);
    double h = dt / steps, k[4][3], v[3];
    while (steps--) {
        rates(u, b, k[0]);
        for (int stage = 1; stage < 4; stage++) {
            for (int i = 0; i < 3; i++) v[i] = u[i] + (stage < 3 ? h / 2 : h) * k[stage - 1][i];
            rates(v, b, k[stage]);
        }
        for (int i = 0; i < 3; i++) u[i] += h / 6 * (k[0][i] + 2 * k[1][i] + 2 * k[2][i] + k[3][i]);
    }
}

int main(int argc, char **argv) {
    if (argc != 3 && argc != 5) {
        fprintf(stderr, "usage: thomas DT B [INPUT OUTPUT]\n");
        return 2;
    }
    FILE *in = argc == 5 ? fopen(argv[3], "r") : stdin;
    FILE *out = argc == 5 ? fopen(argv[4], "w") : stdout;
    if (!in || !out) {
        perror("thomas");
        return 1;
    }
    double u[3];
    while (fscanf(in, "%lf %lf %lf", &u[0], &u[1], &u[2]) == 3) {
        advance(u, atof(argv[1]), atof(argv[2]));
        fprintf(out, "%.*g %.*g %.*g\n", DIGITS, u[0], DIGITS, u[1], DIGITS, u[2]);
        fflush(out); /* or a pipe's answer would wait in the buffer */
    }
    return 0;
}
