/* Precode one drop from C, with no Python or libtorch. docs/kernel.md says how to build it.
 *
 *     precode WEIGHTS CHANNELS
 *
 * CHANNELS holds complex float32 [AP, user, antenna], as NumPy's tofile writes them. */
#include <complex.h>
#include <stdio.h>
#include <stdlib.h>

#include "ucf.h"

enum { APS = 32, USERS = 8, ANTENNAS = 16, CHAINS = 8 };

static void check(const char* failure) {
  if (!failure) return;
  fprintf(stderr, "error: %s\n", failure);
  exit(1);
}

static size_t read_file(const char* path, void* bytes, size_t most) {
  FILE* file = fopen(path, "rb");
  if (!file) perror(path), exit(1);
  const size_t size = fread(bytes, 1, most, file);
  check(fgetc(file) == EOF ? NULL : "a file is too long for this example's sizes");
  fclose(file);
  return size;
}

int main(int count, char** arguments) {
  static char weights[1 << 22];
  static float complex h[APS][USERS][ANTENNAS], w[APS][USERS][ANTENNAS];
  int64_t beams[APS][CHAINS];
  uint8_t serving[APS][USERS];
  float rates[USERS];

  check(count == 3 ? NULL : "give a weights file and a file of channels");
  ucf_model* model;
  check(ucf_load(weights, read_file(arguments[1], weights, sizeof weights), &model));
  check(read_file(arguments[2], h, sizeof h) == sizeof h ? NULL : "there are too few channels");

  const ucf_setup setup = {.aps = APS,
                           .users = USERS,
                           .rows = 1,
                           .columns = ANTENNAS,
                           .chains = CHAINS,
                           .cluster_size = 4,
                           .objective = UCF_SUM_RATE,
                           .inter_cluster = 1,
                           .fill_spare = 1,
                           .gamma = 1,
                           .power_w = 1,
                           .noise_w = 3.1622777e-12 /* −85 dBm */};
  const ucf_drops drop = {.h = h, .w = w, .beams = *beams, .serving = *serving, .rates = rates};
  check(ucf_precode(model, &setup, &drop, 0, 1, 0));

  for (int user = 0; user < USERS; ++user) printf("user %d: %.4f bit/s/Hz\n", user, rates[user]);
  ucf_free(model);
  return 0;
}
