// One drop the whole way: clusters, beams, the layers, antenna precoders and rates.
#pragma once
#include "beams.hpp"
#include "lbfgs.hpp"
#include "tracker.hpp"

class Pipeline {
 public:
  Network network;
  Lbfgs lbfgs;

  // Clusters and beams. T is the caller's precision.
  template <class T>
  ucf_notes select(const ucf_setup& s, const ucf_options& options, const ucf_drops& all,
                   size_t drop) {
    const size_t L = s.aps, K = s.users, N = s.rows * s.columns, R = s.chains;
    uint8_t* serving = all.serving + drop * L * K;
    int64_t* beams = all.beams + drop * L * R;
    ucf_notes notes{};
    scale(s, static_cast<const Complex<T>*>(all.h) + drop * L * K * N);
    form_clusters(s, all.wanted ? all.wanted + drop * L * K : nullptr, serving, notes);
    beams_.prepare(s, options.broadside), on_chains_.resize(L, K * R);
    std::fill_n(beams, L * R, -1);
    FOR (l, L)
      if (std::count(serving + l * K, serving + (l + 1) * K, 1))
        beams_.select(scaled_[l * K], serving + l * K, beams + l * R, on_chains_[l]);
    return notes;
  }

  template <class T>
  void precode(const ucf_model& model, const ucf_setup& s, const ucf_options& options,
               const ucf_drops& all, size_t drop, bool compare) {
    const size_t L = s.aps, K = s.users, N = s.rows * s.columns, R = s.chains;
    const auto* h = static_cast<const Complex<T>*>(all.h) + drop * L * K * N;
    auto* w = static_cast<Complex<T>*>(all.w) + drop * L * K * N;
    uint8_t* serving = all.serving + drop * L * K;
    int64_t* beams = all.beams + drop * L * R;
    ucf_notes notes = select<T>(s, options, all, drop);
    Row row{s.aps,       s.users,       1,       1,       s.chains, model.is.coherent > 0,
            s.objective, on_chains_[0], serving, nullptr, nullptr,  nullptr};
    row.take(options);
    if (options.limit_antennas) row.antennas = N, row.beams = selected(s, beams);
    weigh(row, all.weights ? all.weights + drop * K : nullptr);
    network.run(model, row, model.depth());
    if (options.progress) options.progress[drop] = network.exits.progress;
    to_antennas(s, row, beams, w);
    find_rates(s, row, &h->re, &w->re, static_cast<T*>(all.rates) + drop * K);

    if (compare) compare_with_rzf(row, notes);
    if (all.notes) all.notes[drop] = notes;
    FOR (k, all.snr ? K : 0) all.snr[drop * K + k] = highest(snr_[k], (L + W - 1) / W).second;
  }

  // One slot. Nothing of the state changes before all input has passed its checks.
  template <class T>
  void track(const ucf_model& model, const ucf_setup& s, const ucf_options& options,
             const ucf_slot& all, size_t drop) {
    const size_t L = s.aps, K = s.users, N = s.rows * s.columns, R = s.chains;
    const uint8_t* serving = all.serving + drop * L * K;
    const int64_t* beams = all.beams + drop * L * R;
    scale(s, static_cast<const Complex<T>*>(all.estimate) + drop * L * K * N);
    beams_.prepare(s, options.broadside), on_chains_.zeros(L, K * R), error_.resize(L * K);
    FOR (n, L * R)
      require(beams[n] >= -1 && beams[n] < int64_t(N),
              "a beam is outside the codebook: give those of ucf_select_beams");
    FOR (l, L) {
      if (beams[l * R] >= 0) beams_.project(scaled_[l * K], beams + l * R, on_chains_[l]);
      FOR (k, K)
        require(serving[l * K + k] <= (beams[l * R] >= 0),
                "an AP with no first beam serves a user: give the beams and serving of "
                "ucf_select_beams");
    }
    FOR (n, L * K) {
      error_[n] = all.error ? all.error[drop * L * K + n] * (s.power_w / s.noise_w) : 0;
      require(error_[n] >= 0 && error_[n] <= 1e16f,
              "an error's variance is negative, or 160 dB over the noise: check it");
    }
    Row row{s.aps,       s.users,       1,       1,       s.chains, true,
            s.objective, on_chains_[0], serving, nullptr, nullptr,  error_.data()};
    row.max_rate = options.max_rate;
    weigh(row, all.weights ? all.weights + drop * K : nullptr);
    float* state = all.state + drop * Track::size(L, K, R);
    if (all.gains) {
      const auto* gains = static_cast<const Complex<T>*>(all.gains) + drop * K * K;
      const double unit = 1 / sqrt(s.noise_w);
      reports_.resize(K * K);
      FOR (n, K * K) reports_[n] = {float(unit * gains[n].re), float(unit * gains[n].im)};
      tracker_.step(model, network, row, beams, reports_.data(), std::max(1, all.delay_slots),
                    state);
    } else {
      tracker_.begin(model, network, row, beams, state);
    }
    to_antennas(s, row, beams, static_cast<Complex<T>*>(all.w) + drop * L * K * N);
  }

 private:
  Beams beams_;
  Tracker tracker_;
  std::vector<Single> reports_;
  Table<Single> scaled_, on_chains_, selected_;
  Table<V> snr_, left_;  // [user][AP / W]
  Table<double> powers_;
  std::vector<float> weights_, error_;
  std::vector<int> members_;
  Table<Complex<Half>> gains_;

  // √(P/σ²) h, in which noise and power are 1; and each pair's SNR.
  template <class T>
  void scale(const ucf_setup& s, const Complex<T>* h) {
    const int N = s.rows * s.columns, whole = 2 * N / W * W;
    const T gain = sqrt(s.power_w / s.noise_w), sign = s.conjugate ? -1 : 1;
    scaled_.resize(s.aps * s.users, N), snr_.zeros(s.users, (s.aps + W - 1) / W);
    Single* scaled = scaled_[0];
    FOR (n, s.aps * s.users * N) scaled[n] = {float(gain * h[n].re), float(sign * gain * h[n].im)};
    bool fine = true;
    FOR (l, s.aps)
      FOR (k, s.users) {
        const Single* entries = scaled_[l * s.users + k];
        V x, total{};
        for (int n = 0; n < whole; n += W) memcpy(&x, entries + n / 2, sizeof x), total += x * x;
        snr_.at(k, l) = sum(total) + inner(entries + whole / 2, entries + whole / 2, N - whole / 2);
        fine &= snr_.at(k, l) <= 1e16f;
      }
    if (fine) return;
    FOR (n, s.aps * s.users * N)  // the limit is on each entry, as in channels/drops.py
      require(abs(scaled[n].re) <= 1e8f && abs(scaled[n].im) <= 1e8f,
              "h holds NaN or infinity, or gives an SNR over 160 dB: check it, and the noise");
  }

  // Each user's strongest APs, or the wanted ones; then each hybrid AP's strongest users.
  void form_clusters(const ucf_setup& s, const uint8_t* wanted, uint8_t* serving,
                     ucf_notes& notes) {
    const int L = s.aps, K = s.users, width = (std::max(L, K) + W - 1) / W;
    auto keep_best = [&](int count, uint8_t* marks, int stride) {  // of those above 0 in `left_`
      FOR (round, count) {
        const auto [n, snr] = highest(left_[0], width);
        if (snr > 0) marks[n * stride] = 1, left_.at(0, n) = 0;
      }
    };
    auto count_members = [&] {
      members_.assign(K, 0);
      FOR (l, L)
        FOR (k, K) members_[k] += serving[l * K + k];
    };
    left_.zeros(1, width), std::fill_n(serving, L * K, 0);
    FOR (l, wanted ? L : 0)
      FOR (k, K) serving[l * K + k] = (wanted[l * K + k] > 0) & (snr_.at(k, l) > 0);
    FOR (k, wanted ? 0 : K) {
      std::copy_n(snr_[k], (L + W - 1) / W, left_[0]);
      keep_best(std::min(L, s.cluster_size), serving + k, K);
    }
    count_members();
    for (int count : members_) notes.links_wanted += count, notes.users_dropped += count > 0;
    if (K > s.chains && s.chains < s.rows * s.columns) {
      FOR (l, L)
        if (std::count(serving + l * K, serving + (l + 1) * K, 1) > s.chains) {
          left_.zeros(1, width);
          FOR (k, K) left_.at(0, k) = std::exchange(serving[l * K + k], 0) * snr_.at(k, l);
          keep_best(s.chains, serving + l * K, 1);
        }
      count_members();
    }
    notes.links_dropped = notes.links_wanted;
    for (double count : members_) {
      notes.links_dropped -= count, notes.users_dropped -= count > 0;
      notes.users_unserved += !count;
      notes.largest_cluster = std::max(notes.largest_cluster, count);
    }
  }

  // The selected beams as [AP][chain][antenna], with zeros for idle chains.
  const Single* selected(const ucf_setup& s, const int64_t* beams) {
    const int N = s.rows * s.columns;
    require(1.0 * s.aps * s.chains * N <= 1 << 27, "APs × chains × antennas is over its limit");
    selected_.zeros(s.aps * s.chains, N);
    FOR (chain, s.aps * s.chains)
      FOR (n, beams[chain] < 0 ? 0 : N) {
        const C& entry = beams_.codebook[beams[chain]][n / W];
        selected_[chain][n] = {entry.re[n % W], entry.im[n % W]};
      }
    return selected_[0];
  }

  // Weights of mean 1. Under a fair objective, a user with no link does not count.
  void weigh(Row& row, const double* given) {
    double total = 0, count = 0, most = given ? 1e-300 : 1;
    FOR (k, given ? row.users : 0) {
      require(given[k] >= 0 && std::isfinite(given[k]), "weights must be finite and not negative");
      most = std::max(most, given[k]);
    }
    weights_.resize(row.users);
    FOR (k, row.users) {
      const bool counts = !row.objective || best_link(row, k, true) > 0;
      total += weights_[k] = counts * (given ? given[k] / most : 1);
      count += !row.objective || weights_[k] > 0;
    }
    FOR (k, total > 0 ? row.users : 0) weights_[k] *= count / total;
    row.weights = weights_.data();
  }

  // The user's highest SNR on the selected beams: of its own APs, or of all that are active.
  float best_link(const Row& row, int k, bool own) const {
    const Links& links = network.links;
    float most = 0;
    auto look = [&](int l) {
      most = std::max(most, inner(row.channel(l, k), row.channel(l, k), row.chains));
    };
    FOR (l, own ? row.aps : 0)
      if (row.serving[l * row.users + k]) look(l);
    FOR (b, own ? 0 : links.blocks) {
      const V power = inner(links.h[b] + k * row.chains, links.h[b] + k * row.chains, row.chains);
      FOR (j, W) most = std::max(most, power[j]);
    }
    return most;
  }

  // unfolded/ranges.py says why.
  void compare_with_rzf(const Row& row, ucf_notes& notes) {
    int loud = 0;
    FOR (k, row.users) loud += best_link(row, k, false) >= 1e4f;
    if (2 * loud <= row.users) return;
    lbfgs.rzf_equal(network.links);
    if (row.beams) network.antennas.fit(network.links, lbfgs.z);
    lbfgs.users.measure(network.links, lbfgs.z);
    notes.rzf = measure(row, network.links, lbfgs.users);
    lbfgs.users.measure(network.links, network.stages.z);
    notes.ours = measure(row, network.links, lbfgs.users);
  }

  template <class T>
  void to_antennas(const ucf_setup& s, const Row& row, const int64_t* beams, Complex<T>* w) {
    const Links& links = network.links;
    const int N = s.rows * s.columns;
    const T root = sqrt(s.power_w);
    std::fill_n(w, size_t(s.aps) * s.users * N, Complex<T>{});
    FOR (b, links.blocks)
      FOR (j, W)
        if (const size_t l = links.ap[b][j]; l < size_t(s.aps))
          for (int first = 0; first < N; first += W) {
            C total{};
            FOR (n, s.chains)
              if (const int64_t beam = beams[l * s.chains + n]; beam >= 0) {
                const C& z = network.stages.z[b][n];
                total.add({all(z.re[j]), all(z.im[j])}, beams_.codebook[beam][first / W]);
              }
            Complex<T>* out = w + (l * s.users + links.stream_of(b, j)) * N + first;
            FOR (n, std::min(W, N - first)) out[n] = {root * total.re[n], root * total.im[n]};
          }
    if constexpr (sizeof(T) > sizeof(float))
      FOR (l, s.aps)
        if (beams[size_t(l) * s.chains] >= 0)
          cap(w + size_t(l) * s.users * N, s.users, N, row.beams ? N : 1, s.power_w);
  }

  // Float's rounding may leave an AP a little over its power, which would show in double.
  // Its antennas have `limits` limits: one together, or one each.
  static void cap(Double* w, int users, int antennas, int limits, double power) {
    double most = 0;
    const int each = antennas / limits;
    FOR (n, limits) {
      double sent = 0;
      FOR (k, users) sent += inner(w + k * antennas + n, w + k * antennas + n, each);
      most = std::max(most, sent * limits);
    }
    const double scale = sqrt(power / most);
    FOR (n, scale < 1 ? users * antennas : 0) w[n] = scale * w[n];
  }

  // From the caller's own h and w, in double precision: deep nulls cancel in single.
  template <class T>
  void find_rates(const ucf_setup& s, const Row& row, const T* h, const T* w, T* rates) {
    const Links& links = network.links;
    const size_t K = s.users, size = 2 * s.rows * s.columns;
    auto part = [&](const T* x, size_t first) {  // lanes are real and imaginary parts in turn
      Half values{};
      if (first + W / 2 <= size)
        FOR (j, W / 2) values[j] = x[first + j];
      else
        FOR (j, size - first) values[j] = x[first + j];
      return values;
    };
    Half odd{};
    FOR (j, W / 2) odd[j] = j % 2 ? -1 : 1;
    powers_.zeros(2, K), gains_.zeros(2, K);
    // The first row of gains is one AP's, unless only their sum counts, and the second the sum.
    auto arrive = [&](int i, Complex<Half>* gain, double share) {
      FOR (k, K) powers_[k != i][k] += share * norm(Double{sum(gain[k].re), sum(gain[k].im)});
      std::fill_n(gain, K, Complex<Half>{});
    };
    FOR (i, K) {
      FOR (place, links.depth)
        for (int j = i % links.period; j < W; j += links.period) {
          const size_t l = links.ap[i / links.period * links.depth + place][j];
          if (l == size_t(s.aps)) continue;
          for (size_t first = 0; first < size; first += W / 2) {
            const Half x = part(w + (l * K + i) * size, first) * (s.conjugate ? odd : odd * odd);
            const Half turned = odd * swapped<1>(x, std::make_index_sequence<W / 2>());
            Complex<Half>* gain = gains_[row.share == 1];
            FOR (k, K) {
              const Half channel = part(h + (l * K + k) * size, first);
              gain[k].re += channel * x, gain[k].im += channel * turned;
            }
          }
          if (row.share == 1) continue;
          FOR (k, row.coherent ? K : 0) gains_[1][k] = gains_[1][k] + gains_[0][k];
          arrive(i, gains_[0], 1 - row.share);
        }
      if (row.coherent) arrive(i, gains_[1], row.share);
    }
    FOR (k, K) {
      const double rate = std::log1p(powers_[0][k] / (powers_[1][k] + s.noise_w)) / std::log(2.0);
      require(std::isfinite(rate), "the model's precoders are not finite: use another model");
      rates[k] = row.capped(rate);
    }
  }
};
