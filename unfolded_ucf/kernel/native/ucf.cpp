// The C interface: it checks sizes and pointers, and lets no exception out.
#include "ucf.h"

#include <atomic>
#include <memory>
#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "drop.hpp"
#include "fadings.hpp"

#ifndef UCF_SOURCES
#define UCF_SOURCES ""
#endif

namespace {

template <class F>
const char* guarded(F work) {
  try {
    work();
    return nullptr;
  } catch (const char* message) {
    return message;
  } catch (const std::exception&) {
    return "there is not enough memory for one drop: use a smaller network";
  }
}

// Buffers are kept between calls, unless a large drop has grown them. They are not thread_local,
// since Python's threads end with each call, and MinGW's destructors for those are unsound.
template <class F>
void with_buffers(double entries, F work) {
  static std::atomic<Pipeline*> kept[64];
  std::unique_ptr<Pipeline> pipeline;
  for (auto& place : kept)
    if (!pipeline) pipeline.reset(place.exchange(nullptr));
  if (!pipeline) pipeline = std::make_unique<Pipeline>();
  work(*pipeline);
  if (entries > 1e5 || pipeline->network.links.by_block.bytes() > 1e6) return;
  for (auto& place : kept)
    if (pipeline) pipeline.reset(place.exchange(pipeline.release()));
}

// The limits of base/limits.py. The result is about the largest array's length.
double check_sizes(double aps, double users, double receivers, double antennas, int64_t first,
                   int64_t last) {
  require(std::min({aps, users, receivers, antennas}) >= 1 && first >= 0 && last >= first,
          "a size is not positive: fill in every field");
  require(
      aps <= 10000 && users <= 1000 && antennas <= 1024 && aps * receivers * antennas <= 1 << 27,
      "a size is over its limit: use a smaller network");
  return receivers * (aps * antennas + users);
}

double check_setup(const ucf_setup* s, const ucf_options& o, int64_t first, int64_t last) {
  require(s, "the setup is NULL");
  const double antennas = s->rows > 0 ? 1.0 * s->rows * s->columns : 0;
  const double entries =
      check_sizes(s->aps, 1.0 * s->users * std::max(1, o.streams),
                  1.0 * s->users * std::max(1, o.user_antennas), antennas, first, last);
  require(s->chains >= 1 && s->chains <= antennas && (!s->digital || s->chains == antennas),
          "give from 1 chain up to one an antenna; a digital AP has one an antenna");
  require(
      s->power_w > 0 && s->noise_w > 0 && s->gamma >= 0 && std::isfinite(s->power_w + s->noise_w),
      "power_w and noise_w must be positive and finite, and gamma not negative");
  return entries;
}

void check_model(const ucf_model* model, int objective, bool tracks = false) {
  require(model, "the model is NULL: call ucf_load first");
  require(!tracks || model->tracks, "this model is no tracker: export the one named tracker");
  require(tracks || !model->tracks, "this model is a tracker: call ucf_track");
  require(objective >= 0 && objective <= UCF_MAX_MIN, "the objective is unknown");
  require(!model->is.objective || int(model->is.objective) == objective,
          "the model was trained for another objective: choose that one");
}

// A program that was built against an earlier header has fewer fields.
ucf_options completed(const ucf_options* given, bool takes_fadings = false) {
  ucf_options options{};
  require(!given || (given->size >= 8 && size_t(given->size) <= sizeof options),
          "set the options' size to sizeof(ucf_options), of a header no newer than this library");
  if (given) memcpy(&options, given, given->size);
  require(options.phase_error_deg >= 0 && options.phase_error_deg <= 180 && options.max_rate >= 0 &&
              options.max_rate <= 100,
          "give a phase_error_deg of 0 to 180, and a max_rate of at most 100, or 0 for none");
  require(options.streams >= 0 && options.streams <= std::max(1, options.user_antennas) &&
              options.user_antennas >= 0 && options.user_antennas <= 64 &&
              options.rows_per_drop >= 0 && options.rows_per_drop <= 1 << 24,
          "give up to 64 antennas a user, as many streams at most, and up to 2^24 rows a drop");
  require(takes_fadings || options.fadings <= 1, "only ucf_layers_with takes fadings");
  return options;
}

// work(pipeline, call, n) is called for each n from `first` on, in the caller's precision.
template <class F>
void for_each(const ucf_setup* s, const ucf_options& options, const ucf_drops* d, int64_t first,
              int64_t last, F work) {
  require(s && d && d->h && d->beams && d->serving, "an array is NULL");
  with_buffers(check_setup(s, options, first, last), [&](Pipeline& pipeline) {
    for (int64_t n = first; n < last; ++n)
      s->is_double ? work(pipeline, Call<double>{*s, options, *d}, n)
                   : work(pipeline, Call<float>{*s, options, *d}, n);
  });
}

void check_clusters(const ucf_setup* s, const ucf_drops* d) {
  require(s && d, "an array is NULL");
  require(d->wanted || s->cluster_size >= 1, "give a cluster_size of at least 1, or a mask");
}

// work(pipeline, row_at, z_at, n) is called for each row n, or for the first of each drop's
// fadings.
template <class F>
void for_each_row(const ucf_rows* r, const ucf_options& options, int64_t first, int64_t last,
                  F work) {
  require(r && r->h && r->serving && r->weights && r->z, "an array is NULL");
  require(r->streams >= 1 && r->streams <= r->user_antennas && r->user_antennas <= 64 &&
              (r->user_antennas > 1) == bool(r->modes),
          "give 1 to 64 antennas a user, as many streams at most, and modes if it has several");
  const double entries = check_sizes(r->aps, 1.0 * r->users * r->streams,
                                     1.0 * r->users * r->user_antennas, r->chains, first, last);
  const size_t N = options.limit_antennas ? options.antennas : 0;
  require(!options.limit_antennas || (options.beams && options.antennas >= r->chains && N <= 1024),
          "a limit on each antenna needs the beams, and from one antenna a chain up to 1,024");
  const size_t K = r->users, pairs = r->aps * K, Q = r->user_antennas, S = r->streams;
  const int each = std::max(1, options.fadings);
  require(each == 1 || (r->coherent && Q == 1 && !N && !options.phase_error_deg),
          "fadings are for coherent signals to single antennas, with no phase errors or limit on "
          "each antenna");
  require(first % each == 0 && last % each == 0 && entries * each <= 1 << 29,
          "give the rows of whole drops, and fewer fadings if they are very many");
  with_buffers(entries + 1.0 * r->aps * r->chains * N, [&](Pipeline& pipeline) {
    auto row_at = [&](int64_t n) {
      Row row{r->aps,
              r->users,
              r->user_antennas,
              r->streams,
              r->chains,
              r->coherent != 0,
              r->objective,
              reinterpret_cast<const Single*>(r->h) + n * pairs * Q * r->chains,
              r->serving + n * pairs,
              r->weights + n * K,
              r->modes ? reinterpret_cast<const Double*>(r->modes) + n * K * S * Q : nullptr,
              r->error ? r->error + n * pairs : nullptr};
      row.take(options), row.antennas = N;
      if (N)
        row.beams = reinterpret_cast<const Single*>(options.beams) + n * r->aps * r->chains * N;
      return row;
    };
    auto z_at = [&](int64_t n) {
      return reinterpret_cast<Single*>(r->z) + n * pairs * S * r->chains;
    };
    for (int64_t n = first; n < last; n += each) work(pipeline, row_at, z_at, n);
  });
}

}  // namespace

const char* ucf_load(const void* bytes, size_t size, ucf_model** model) {
  return guarded([&] {
    require(bytes && model, "a pointer is NULL");
    *model = nullptr;
    *model = new ucf_model(static_cast<const unsigned char*>(bytes), size);
  });
}

void ucf_free(ucf_model* model) { delete model; }

const char* ucf_precode(const ucf_model* model, const ucf_setup* s, const ucf_drops* d,
                        int64_t first, int64_t last, int64_t every) {
  return ucf_precode_with(model, s, nullptr, d, first, last, every);
}

const char* ucf_precode_with(const ucf_model* model, const ucf_setup* s, const ucf_options* given,
                             const ucf_drops* d, int64_t first, int64_t last, int64_t every) {
  return guarded([&] {
    const ucf_options options = completed(given);
    require(s && d && d->w && d->rates, "an array is NULL");
    check_model(model, s->objective);
    check_clusters(s, d);
    for_each(s, options, d, first, last, [&](Pipeline& pipeline, const auto& call, size_t drop) {
      const bool is_on_chains = pipeline.select(call, drop);
      for (size_t n = drop * call.rows; n < (drop + 1) * call.rows; ++n)
        pipeline.precode(*model, call, n, is_on_chains, every > 0 && n % every == 0);
    });
  });
}

const char* ucf_select_beams(const ucf_setup* s, const ucf_options* given, const ucf_drops* d,
                             int64_t first, int64_t last) {
  return guarded([&] {
    check_clusters(s, d);
    for_each(s, completed(given), d, first, last,
             [&](Pipeline& pipeline, const auto& call, size_t n) { pipeline.select(call, n); });
  });
}

const char* ucf_precode_rows(const ucf_model* model, const ucf_setup* s, const ucf_options* given,
                             const ucf_drops* d, int64_t first, int64_t last, int64_t every) {
  return guarded([&] {
    require(s && d && d->w && d->rates, "an array is NULL");
    check_model(model, s->objective);
    for_each(s, completed(given), d, first, last,
             [&](Pipeline& pipeline, const auto& call, size_t n) {
               pipeline.precode(*model, call, n, false, every > 0 && n % every == 0);
             });
  });
}

size_t ucf_state_size(const ucf_setup* s) {
  return guarded([&] { check_setup(s, {}, 0, 0); }) ? 0 : Track::size(s->aps, s->users, s->chains);
}

const char* ucf_track(const ucf_model* model, const ucf_setup* s, const ucf_options* given,
                      const ucf_slot* slot, int64_t first, int64_t last) {
  return guarded([&] {
    ucf_options options = completed(given);
    require(s && slot && slot->estimate && slot->beams && slot->serving && slot->state && slot->w,
            "an array is NULL");
    check_model(model, s->objective, true);
    require(!options.limit_antennas, "this tracker takes no limit on each antenna: use Python's");
    require(slot->delay_slots >= 0 && slot->delay_slots <= 100, "give a delay of 1 to 100 slots");
    require(std::max(options.rows_per_drop, options.user_antennas) <= 1 && !options.estimate &&
                !options.power_w && !options.noise_w,
            "this tracker takes one row, one antenna a user, and one power and noise");
    ucf_drops d{};
    d.h = slot->estimate, d.weights = slot->weights, d.w = slot->w, options.error = slot->error;
    d.beams = const_cast<int64_t*>(slot->beams), d.serving = const_cast<uint8_t*>(slot->serving);
    for_each(s, options, &d, first, last, [&](Pipeline& pipeline, const auto& call, size_t n) {
      pipeline.track(*model, call, *slot, n);
    });
  });
}

const char* ucf_layers(const ucf_model* model, int32_t depth, const ucf_rows* rows, int64_t first,
                       int64_t last) {
  return ucf_layers_with(model, depth, nullptr, rows, first, last);
}

const char* ucf_layers_with(const ucf_model* model, int32_t depth, const ucf_options* given,
                            const ucf_rows* rows, int64_t first, int64_t last) {
  return guarded([&] {
    check_model(model, rows ? rows->objective : 0);
    require(depth >= 0 && depth <= model->depth(), "the model has fewer layers than that depth");
    require(!rows || !rows->coherent == !model->is.coherent, "the model is for the other signal");
    const ucf_options options = completed(given, true);
    for_each_row(
        rows, options, first, last, [&](Pipeline& pipeline, auto row_at, auto z_at, int64_t n) {
          Network& network = pipeline.network;
          if (options.fadings > 1)
            return run_over_fadings(
                *model, network, options.fadings, std::min<int>(depth, model->is.layers),
                [&](int t) { return row_at(n + t); },
                [&](int t) { network.links.scatter(network.stages.z, rows->aps, z_at(n + t)); });
          network.run(*model, row_at(n), depth), network.precoders(row_at(n), z_at(n));
          if (options.progress) options.progress[n] = network.exits.progress;
        });
  });
}

const char* ucf_lbfgs(int32_t iterations, int32_t memory, double anneal_db, const ucf_rows* rows,
                      int64_t first, int64_t last) {
  return ucf_lbfgs_with(iterations, memory, anneal_db, nullptr, rows, first, last);
}

const char* ucf_lbfgs_with(int32_t iterations, int32_t memory, double anneal_db,
                           const ucf_options* given, const ucf_rows* rows, int64_t first,
                           int64_t last) {
  return guarded([&] {
    const ucf_options options = completed(given);
    require(!options.max_rate && !options.limit_antennas,
            "this lbfgs takes no highest rate, and no limit on each antenna");
    require(iterations >= 0 && iterations <= 100000 && memory >= 1 && memory <= 100 &&
                anneal_db >= 0 && anneal_db <= 100,
            "give 0 to 100,000 iterations, a memory of 1 to 100, and 0 to 100 dB of annealing");
    require(!rows || (!rows->modes && rows->objective == UCF_SUM_RATE),
            "this lbfgs is for the sum-rate of single-antenna users");
    for_each_row(
        rows, options, first, last, [&](Pipeline& pipeline, auto row_at, auto z_at, int64_t n) {
          pipeline.lbfgs.run(row_at(n), pipeline.network.links, iterations, memory, anneal_db);
          pipeline.network.links.scatter(pipeline.lbfgs.z, rows->aps, z_at(n));
        });
  });
}

const char* ucf_best_build() {
#ifdef __x86_64__
  // By hand, since not every compiler's runtime has __builtin_cpu_supports.
  auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d, saved;  // the last says which registers the system saves
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA))
    return "baseline";
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return "baseline";
  if (has(saved, 0xe6) && has(b, bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL))
    return "avx512";
  if (has(saved, 0x6) && has(b, bit_AVX2)) return "avx2";
#endif
  return "baseline";
}

const char* ucf_sources() { return UCF_SOURCES; }
