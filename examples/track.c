/* Track one drop from C, slot by slot. docs/tracking.md says how to build it.
 *
 *     track WEIGHTS CHANNELS
 *
 * CHANNELS holds complex float32 [slot, AP, user, antenna]. In place of a radio, this program takes
 * each slot's channel for the estimate, and works out the gains that the users would measure. */
#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "ucf.h"

enum { APS = 32, USERS = 8, ANTENNAS = 16, CHAINS = 8 };
static float complex h[APS][USERS][ANTENNAS], w[APS][USERS][ANTENNAS], gains[USERS][USERS];

static void check(const char* failure) {
  if (!failure) return;
  fprintf(stderr, "error: %s\n", failure);
  exit(1);
}

/* Fill in the gains of w over h, and return the sum-rate. */
static double measure(double noise_w) {
  double sum_rate = 0;
  for (int user = 0; user < USERS; ++user) {
    double power[2] = {0, noise_w}; /* of its own stream, and of all else */
    for (int stream = 0; stream < USERS; ++stream) {
      double complex gain = 0;
      for (int ap = 0; ap < APS; ++ap)
        for (int n = 0; n < ANTENNAS; ++n) gain += conj(h[ap][user][n]) * w[ap][stream][n];
      gains[user][stream] = gain;
      power[stream != user] += creal(gain * conj(gain));
    }
    sum_rate += log2(1 + power[0] / power[1]);
  }
  return sum_rate;
}

int main(int count, char** arguments) {
  static char weights[1 << 20];
  int64_t beams[APS][CHAINS];
  uint8_t serving[APS][USERS];

  check(count == 3 ? NULL : "give a tracker's weights file and a file of channels");
  FILE *model_file = fopen(arguments[1], "rb"), *channels = fopen(arguments[2], "rb");
  check(model_file && channels ? NULL : "a file cannot be opened");
  ucf_model* model;
  check(ucf_load(weights, fread(weights, 1, sizeof weights, model_file), &model));
  check(fread(h, sizeof h, 1, channels) ? NULL : "there are too few channels");

  const ucf_setup setup = {.aps = APS,
                           .users = USERS,
                           .rows = 1,
                           .columns = ANTENNAS,
                           .chains = CHAINS,
                           .cluster_size = 4,
                           .inter_cluster = 1,
                           .fill_spare = 1,
                           .gamma = 1,
                           .power_w = 1,
                           .noise_w = 3.1622777e-12 /* −85 dBm */};
  const ucf_drops first = {.h = h, .beams = *beams, .serving = *serving};
  check(ucf_select_beams(&setup, NULL, &first, 0, 1));

  ucf_slot slot = {.estimate = h, .beams = *beams, .serving = *serving, .w = w};
  slot.state = malloc(ucf_state_size(&setup) * sizeof(float));
  check(ucf_track(model, &setup, NULL, &slot, 0, 1)); /* with no gains, it begins */
  slot.gains = gains;
  for (int number = 1; fread(h, sizeof h, 1, channels); ++number) {
    printf("slot %d: %.4f bit/s/Hz\n", number, measure(setup.noise_w));
    check(ucf_track(model, &setup, NULL, &slot, 0, 1));
  }
  free(slot.state);
  ucf_free(model);
  return 0;
}
