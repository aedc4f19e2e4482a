// A model's parameters, read from a weights file. kernel/weights.py writes it.
#pragma once
#include <array>
#include <memory>

#include "lanes.hpp"

inline void require(bool condition, const char* message) {
  if (!condition) throw message;
}

// (ln x − centre) / width. The numbers are those of unfolded/feature_scaling.py.
struct LogScale {
  float centre, width;
  template <class T>
  T operator()(T x) const {
    return of_log(log(x + 1e-9f));
  }
  template <class T>
  T of_log(T x) const {
    return (x - centre) * (1 / width);
  }
};
constexpr LogScale SNR{6, 4}, LEAKAGE_GAIN{8, 4}, INTERFERENCE{1, 2}, USER_WEIGHT{0, 1.5},
    CLUSTER{1, 1}, LOAD{0.5, 1}, LINK_POWER{-2, 2}, AP_POWER{-1, 1.5}, MULTIPLIER{-2, 3},
    DAMPING{-1, 2}, OWN_CURVATURE{-1, 3}, KKT_RESIDUAL{0, 4}, LAST_MOVE{-5, 3}, ERROR_SHARE{-2, 2},
    OWN_ERROR{-5, 3}, ERROR_SUM{0, 4}, ESTIMATE_SNR{0, 2.5}, RATE{1.5, 1.5}, BEAM_SNR{2, 3},
    SURPRISE{0.5, 1}, DRIFT{-3, 3};

// The MLPs' inputs, under their names in Python. The order is that of the weights file.
struct StartInputs {
  V snr, leakage_gain, ap_snr, load, cluster, weight, own_error, error;
};
struct UserInputs {
  V sinr, interference, cluster, weight, error_share;
};
struct LinkInputs {
  V sinr, interference, cluster, load, link_power, ap_power, multiplier, damping, own_curvature,
      kkt_residual, last_move, power_benefit, signal_share, alignment, own_error, error;
};
struct WeightInputs {
  float priority, last_priority, weight, rate, cluster;
};
struct ShrinkageInputs {
  V beam_snr, mean_snr, error;
};
struct PredictorInputs {
  V beam_snr, link_snr, surprise, link_surprise, change, drift, last_gain;
};

// One hidden layer of softsign units. A unit is its bias, its inputs' weights, and its outputs'.
template <class Inputs, int OUT>
struct Mlp {
  const float* units = nullptr;
  int hidden = 0;
  explicit operator bool() const { return hidden > 0; }
  template <class T>
  void add_to(std::array<T, OUT>& out, const Inputs& named) const {
    constexpr int IN = sizeof(Inputs) / sizeof(T);
    T in[IN];
    memcpy(in, &named, sizeof in);
    FOR (u, hidden) {
      const float* unit = units + u * (1 + IN + OUT);
      T even = unit[0] - T{}, odd{};
      FOR (n, IN) (n % 2 ? odd : even) += unit[1 + n] * in[n];
      const T x = even + odd, y = x / (1 + abs(x));
      FOR (n, OUT) out[n] += unit[1 + IN + n] * y;
    }
  }
};

struct Series {
  int order = 0;
  bool adaptive = false;
  const float *beta = nullptr, *momentum = nullptr;
};
struct StartWeights {
  Series series;
  float log_u = 0;
  Mlp<StartInputs, 2> mlp;
};
struct LayerWeights {
  Series series;
  const float *steps, *memory, *reweighting;
  Mlp<UserInputs, 4> user_mlp;
  Mlp<LinkInputs, 7> link_mlp;
  Mlp<WeightInputs, 2> weights_mlp;
};
struct PredictorWeights {
  std::array<float, 8> steps{};
  Mlp<PredictorInputs, 4> mlp;
};
struct CarryWeights {
  Series series;
  float own = 0, ridge = 0, size = 0;
};

constexpr int ATTEMPT_LAYERS = 100;  // a model with exits makes two attempts

struct ucf_model {
  struct Header {
    char magic[4];
    uint32_t version, checksum, coherent, objective, layers, order, adaptive, memory, turns, robust,
        link_units, user_units, estimate_units;
  } is;
  struct {  // from version 2 on, these follow the header
    uint32_t successive, subspace, has_exits, deep_bytes;
  } also{};
  std::unique_ptr<ucf_model> deep;  // of a model with exits: a whole file, at the end of this one
  std::vector<float> values;
  StartWeights start;
  std::vector<LayerWeights> layers;
  Mlp<ShrinkageInputs, 2> shrinkage;
  bool tracks;  // then it has these two in place of the shrinkage
  PredictorWeights predictor;
  CarryWeights carry;

  ucf_model(const unsigned char* bytes, size_t size, bool may_hold_deep = true) {
    const char* damaged = "the weights file is cut off or damaged: export it again";
    tracks = size >= 4 && !memcmp(bytes, "UCFT", 4);
    require(size >= sizeof is && (tracks || !memcmp(bytes, "UCFW", 4)),
            "this is no weights file: write one with export_model");
    memcpy(&is, bytes, sizeof is);
    require(is.version - 1 < 2, "the weights file has another format version than 1 or 2: upgrade");
    const size_t head = sizeof is + (is.version > 1 ? sizeof also : 0);
    require(size % 4 == 0 && size > head && crc32(bytes + 12, size - 12) == is.checksum &&
                std::max({is.coherent, is.adaptive, is.memory, is.robust}) <= 1 &&
                is.objective <= 2 && is.layers - 1 < 100 && is.order <= 100 && is.turns - 1 < 8 &&
                std::max({is.link_units, is.user_units, is.estimate_units}) <= 256 &&
                (!tracks || (is.coherent && !is.memory && is.turns == 1 && !is.objective)) &&
                (is.coherent || (!is.memory && is.turns == 1)),
            damaged);
    memcpy(&also, bytes + sizeof is, head - sizeof is);
    require(also.successive <= !is.coherent && also.subspace <= !tracks &&
                also.has_exits <= may_hold_deep &&
                also.deep_bytes < (also.has_exits ? size - head : 1) && also.deep_bytes % 4 == 0,
            damaged);
    if (size -= also.deep_bytes; also.deep_bytes) {
      deep = std::make_unique<ucf_model>(bytes + size, also.deep_bytes, false);
      require(!deep->tracks && deep->is.coherent == is.coherent && deep->is.turns == is.turns &&
                  deep->is.robust == is.robust,
              damaged);
    }
    values.resize((size - head) / 4);
    memcpy(values.data(), bytes + head, size - head);
    for (float x : values) require(std::isfinite(x), damaged);

    size_t used = 0;
    auto take = [&](size_t count) {
      require((used += count) <= values.size(), damaged);
      return values.data() + used - count;
    };
    auto series = [&] {
      return Series{int(is.order), is.adaptive > 0, take(is.order + 1), take(is.order)};
    };
    const int link = is.link_units, user = is.user_units, fair = is.objective ? user : 0;
    start = {series(), *take(1), {take(link * 11), link}};
    FOR (n, is.layers)
      layers.push_back({series(),
                        take(7),
                        take(5),
                        take(2),
                        {take(user * 10), user},
                        {take(link * 24), link},
                        {take(fair * 8), fair}});
    const int units = is.estimate_units;
    if (tracks) {
      std::copy_n(take(8), 8, predictor.steps.begin());
      predictor.mlp = {take(units * 12), units};
      carry = {series(), *take(1), *take(1), *take(1)};
    } else {
      shrinkage = {take(units * 6), units};
    }
    require(used == values.size(), damaged);
  }
  ucf_model(const ucf_model&) = delete;

  int depth() const { return also.has_exits ? 2 * ATTEMPT_LAYERS : is.layers; }

  static uint32_t crc32(const unsigned char* bytes, size_t size) {
    uint32_t crc = ~0u;
    for (size_t n = 0; n < 8 * size; ++n)
      crc = (crc >> 1) ^ ((crc ^ (bytes[n / 8] >> n % 8)) & 1) * 0xedb88320;
    return ~crc;
  }
};
