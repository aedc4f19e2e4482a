/* The kernel's C interface. docs/kernel.md is its manual.
 *
 * Arrays are dense, with the last axis fastest, and a complex number is two reals. A function
 * returns NULL, or else a line that says what is wrong. Any number of threads may call at once. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#if defined(UCF_EXPORT)
#define UCF_API __declspec(dllexport)
#elif defined(_WIN32)
#define UCF_API
#else
#define UCF_API __attribute__((visibility("default")))
#endif

typedef struct ucf_model ucf_model;
enum { UCF_SUM_RATE, UCF_PROPORTIONAL_FAIR, UCF_MAX_MIN };

/* The bytes of a weights file become a model, which the caller frees. */
UCF_API const char* ucf_load(const void* bytes, size_t size, ucf_model** model);
UCF_API void ucf_free(ucf_model* model);

/* The names are those of `precode`. */
typedef struct {
  int32_t aps, users, rows, columns, chains, cluster_size, objective;
  int32_t is_double; /* whether h, w and rates are doubles, and not floats */
  int32_t conjugate, digital, inter_cluster, fill_spare;
  double gamma, power_w, noise_w;
} ucf_setup;

/* What a caller may want to warn of. The last two are the objective's measure for the network and
 * for rzf_equal, and are 0 unless they were asked for and the SNR is over 40 dB. */
typedef struct {
  double links_wanted, links_dropped, users_dropped, users_unserved, largest_cluster, ours, rzf;
} ucf_notes;

typedef struct {
  const void* h;         /* complex [drop, AP, user, antenna] */
  const uint8_t* wanted; /* [drop, AP, user]; or NULL for each user's strongest APs */
  const double* weights; /* [drop, user]; or NULL for 1 */
  void* w;               /* out: as h */
  int64_t* beams;        /* out: [drop, AP, chain] */
  uint8_t* serving;      /* out: [drop, AP, user] */
  void* rates;           /* out: [drop, user] */
  float* snr;            /* out, or NULL: [drop, user], from the strongest AP */
  ucf_notes* notes;      /* out, or NULL: [drop] */
} ucf_drops;

/* Drops first … last − 1, the whole way. If `every` is above 0, then drops whose number is a
 * multiple of it may be compared with rzf_equal. */
UCF_API const char* ucf_precode(const ucf_model* model, const ucf_setup* setup,
                                const ucf_drops* drops, int64_t first, int64_t last, int64_t every);

/* How far a model with exits took a drop. */
typedef struct {
  int32_t layers;
  int32_t unfinished;    /* 1 if it may be far from the best rate */
  float leak_cost;       /* the share of its objective that it would gain if no stream interfered */
  float interference_db; /* its users' mean interference and noise, over the noise */
} ucf_progress;

/* Settings that came after version 1 of this interface. Set `size` to sizeof(ucf_options), so that
 * a later library knows which fields you have. 0 is the default of every other field. */
typedef struct {
  int32_t size;
  int32_t broadside; /* beams.grid: 0 for the paper's, and 1 for a beam at 0° */
  double phase_error_deg, max_rate;
  int32_t limit_antennas; /* 1 for power_limit=antenna */
  /* Only for a ucf_rows with that limit: each AP's antennas, and its selected beams as complex
   * [row, AP, chain, antenna], orthonormal but for the zeros of idle chains. */
  int32_t antennas;
  const float* beams;
  /* Only for ucf_layers_with: for the hardening bound, how many successive rows are one drop's. */
  int32_t fadings;
  ucf_progress* progress; /* out, or NULL: [row] */
  /* The rest is for the functions that take a ucf_drops. There, 0 means 1 for these three sizes.
   * A row is one time and subcarrier of a drop, and a drop's rows share their clusters and beams.
   * h is then [row, AP, user, user antenna, antenna], w is [row, AP, user, stream, antenna], and
   * rates and notes have an entry for each row. */
  int32_t rows_per_drop, user_antennas, streams;
  const void* estimate;  /* what the APs know of h, laid out like it; or NULL for h itself */
  const double* error;   /* the variance of its entries' errors, [drop, AP, user]; or NULL */
  const double* power_w; /* [drop, AP]; or NULL for the setup's */
  const double* noise_w; /* [drop, user]; or NULL for the setup's */
  void* combiners;       /* out, or NULL: complex [row, user, stream, user antenna], typed as h */
} ucf_options;

/* ucf_precode with those options, which may be NULL. */
UCF_API const char* ucf_precode_with(const ucf_model* model, const ucf_setup* setup,
                                     const ucf_options* options, const ucf_drops* drops,
                                     int64_t first, int64_t last, int64_t every);

/* Only the first part of that. It writes `beams` and `serving`; and `snr` and `notes`, if given. */
UCF_API const char* ucf_select_beams(const ucf_setup* setup, const ucf_options* options,
                                     const ucf_drops* drops, int64_t first, int64_t last);
/* The second part, for rows first … last − 1, so that threads can share the rows of one drop. */
UCF_API const char* ucf_precode_rows(const ucf_model* model, const ucf_setup* setup,
                                     const ucf_options* options, const ucf_drops* drops,
                                     int64_t first, int64_t last, int64_t every);

/* One slot of a tracker. `is_double` is for estimate, gains and w. */
typedef struct {
  const void* estimate;   /* complex [drop, AP, user, antenna] */
  const double* error;    /* the variance of its entries' errors, [drop, AP, user]; or NULL for 0 */
  const void* gains;      /* complex [drop, user, stream] in √W, NaN if lost; or NULL to begin */
  const double* weights;  /* [drop, user]; or NULL for 1 */
  const int64_t* beams;   /* [drop, AP, chain] */
  const uint8_t* serving; /* [drop, AP, user]. These two may change from one slot to the next. */
  float* state;           /* in and out: [drop, ucf_state_size]. It is for this library alone. */
  void* w;                /* out: as the estimate */
  int32_t delay_slots;    /* how late the gains are: 1 if measured on the last w, and 0 means 1 */
} ucf_slot;

/* How many floats a drop's state has; or 0 for a setup that ucf_track would refuse. */
UCF_API size_t ucf_state_size(const ucf_setup* setup);
/* The next precoders of drops first … last − 1. The model is a tracker's. */
UCF_API const char* ucf_track(const ucf_model* model, const ucf_setup* setup,
                              const ucf_options* options, const ucf_slot* slot, int64_t first,
                              int64_t last);

/* Problems on the selected beams, with power and noise 1. A row is a drop's time and subcarrier. */
typedef struct {
  int32_t aps, users, user_antennas, streams, chains, coherent, objective;
  const float* h;         /* complex [row, AP, user, user antenna, chain] */
  const uint8_t* serving; /* [row, AP, user] */
  const float* weights;   /* [row, user], of mean 1 */
  const double* modes;    /* complex [row, user, stream, user antenna]; or NULL for one antenna */
  const float* error;     /* [row, AP, user]; or NULL for exact channels */
  float* z;               /* out: complex [row, AP, user · stream, chain] */
} ucf_rows;

/* The start and the first `depth` layers. A model with exits may stop earlier. */
UCF_API const char* ucf_layers(const ucf_model* model, int32_t depth, const ucf_rows* rows,
                               int64_t first, int64_t last);
/* ucf_layers with options, which may be NULL. */
UCF_API const char* ucf_layers_with(const ucf_model* model, int32_t depth,
                                    const ucf_options* options, const ucf_rows* rows, int64_t first,
                                    int64_t last);
/* L-BFGS from rzf_equal, for the sum-rate of single-antenna users. */
UCF_API const char* ucf_lbfgs(int32_t iterations, int32_t memory, double anneal_db,
                              const ucf_rows* rows, int64_t first, int64_t last);
/* ucf_lbfgs with options, of which it takes the phase errors alone. */
UCF_API const char* ucf_lbfgs_with(int32_t iterations, int32_t memory, double anneal_db,
                                   const ucf_options* options, const ucf_rows* rows, int64_t first,
                                   int64_t last);

/* The best build that this processor can run: "avx512", "avx2" or "baseline". */
UCF_API const char* ucf_best_build(void);
/* A digest of the sources that this library was built from. */
UCF_API const char* ucf_sources(void);

#ifdef __cplusplus
}
#endif
