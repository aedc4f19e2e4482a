// A drop the whole way: clusters, beams, the layers, antenna precoders and rates. This is
// library/in_torch.py, with problem/beamspace_problem.py.
#pragma once
#include "beams.hpp"
#include "call.hpp"
#include "clusters.hpp"
#include "lbfgs.hpp"
#include "receivers.hpp"
#include "tracker.hpp"

class Pipeline {
 public:
  Network network;
  Lbfgs lbfgs;

  // Clusters and beams, from what the APs know. Returns whether that left the drop's one row on
  // its chains as well.
  template <class T>
  bool select(const Call<T>& call, size_t drop) {
    const ucf_drops& all = call.drops;
    const size_t L = call.L, K = call.K, first = drop * call.rows;
    scaling_.prepare(call, drop), scaling_.find_snr(call, call.h(first), clusters_.snr);
    FOR (k, all.snr ? K : 0)
      all.snr[drop * K + k] = highest(clusters_.snr[k], (L + W - 1) / W).second;
    if (call.options.estimate) scaling_.find_snr(call, call.known(first), clusters_.snr);
    ucf_notes notes{};
    uint8_t* serving = call.serving(drop);
    clusters_.form(call.setup, all.wanted ? all.wanted + drop * L * K : nullptr, serving, notes);
    FOR (n, all.notes ? call.rows : 0) all.notes[first + n] = n ? ucf_notes{} : notes;

    const bool keeps_order = call.setup.digital || (call.R == call.N && K > call.N),
               is_single = call.rows * call.Q == 1;
    if (!keeps_order) beams_.prepare(call.setup, call.options.broadside);
    on_chains_.resize(L, K * call.Q * call.R), std::fill_n(call.beams(drop), L * call.R, -1);
    FOR (l, L) {
      int64_t* beams = call.beams(drop) + l * call.R;
      if (!std::accumulate(serving + l * K, serving + (l + 1) * K, 0)) continue;
      auto channels = [&](int n) { return scaling_.channels(call, call.known(first + n), l); };
      if (keeps_order)
        std::iota(beams, beams + call.R, 0);
      else if (is_single)
        beams_.select(channels(0), serving + l * K, beams, on_chains_[l]);
      else
        beams_.select_by_energy(channels, call.rows, call.Q, serving + l * K, beams);
    }
    return is_single && !keeps_order;
  }

  // One row, whose drop has its clusters and beams.
  template <class T>
  void precode(const ucf_model& model, const Call<T>& call, size_t number, bool is_on_chains,
               bool compare) {
    const ucf_options& options = call.options;
    const size_t drop = number / call.rows;
    // The users' subspace is the same on the antennas as on all beams, so that saves two DFTs.
    const bool skips_beams = call.R == call.N && call.R > call.K * call.Q && model.also.subspace &&
                             !options.limit_antennas && !(options.error && model.is.robust);
    if (!is_on_chains || skips_beams) project(call, number, skips_beams);
    Row row = row_of(call, drop, model.is.coherent);
    row.take(options);
    if (options.limit_antennas) row.antennas = call.N, row.beams = selected(call, drop);
    if (call.Q > 1) row.modes = receivers_.strongest_modes(row);
    network.run(model, row, model.depth());
    if (options.progress) options.progress[number] = network.exits.progress;
    z_.resize(call.L * call.K * call.S, call.R);
    network.precoders(row, z_[0]), receivers_.diagonalise(row, z_[0]);
    to_antennas(call, number, row, skips_beams);
    score(call, number, row);
    if (compare && call.drops.notes) compare_with_rzf(row, call.drops.notes[number]);
  }

  // One slot. Nothing of the state changes before all input has passed its checks.
  template <class T>
  void track(const ucf_model& model, const Call<T>& call, const ucf_slot& slot, size_t drop) {
    const size_t L = call.L, K = call.K;
    scaling_.prepare(call, drop), scaling_.find_snr(call, call.h(drop), clusters_.snr);
    on_chains_.zeros(L, K * call.R), project(call, drop, false);
    Row row = row_of(call, drop, true);
    if (!row.error) exact_.assign(L * K, 0), row.error = exact_.data();
    row.max_rate = call.options.max_rate;
    float* state = slot.state + drop * Track::size(L, K, call.R);
    if (slot.gains) {
      const auto* gains = static_cast<const Complex<T>*>(slot.gains) + drop * K * K;
      const double unit = scaling_.of_user[0];
      reports_.resize(K * K);
      FOR (n, K * K) reports_[n] = {float(unit * gains[n].re), float(unit * gains[n].im)};
      tracker_.step(model, network, row, call.beams(drop), reports_.data(),
                    std::max(1, slot.delay_slots), state);
    } else {
      tracker_.begin(model, network, row, call.beams(drop), state);
    }
    z_.resize(L * K, call.R), network.links.scatter(network.stages.z, L, z_[0]);
    to_antennas(call, drop, row, false);
  }

 private:
  Scaling scaling_;
  Clusters clusters_;
  Beams beams_;
  Receivers receivers_;
  Tracker tracker_;
  Table<Single> on_chains_, selected_, z_;
  std::vector<Single> reports_;
  std::vector<int> cluster_;
  std::vector<float> weights_, exact_;

  // Put a row's known channels on its drop's beams, which the caller may have given.
  template <class T>
  void project(const Call<T>& call, size_t number, bool skips_beams) {
    const size_t drop = number / call.rows, K = call.K, R = call.R;
    const int64_t* beams = call.beams(drop);
    scaling_.prepare(call, drop), on_chains_.resize(call.L, K * call.Q * R);
    if (!skips_beams) beams_.prepare(call.setup, call.options.broadside);
    FOR (n, call.L * R)
      require(beams[n] >= -1 && beams[n] < int64_t(call.N),
              "a beam is outside the codebook: give those of ucf_select_beams");
    FOR (l, call.L) {
      FOR (k, K)
        require(call.serving(drop)[l * K + k] <= (beams[l * R] >= 0),
                "an AP with no first beam serves a user: give the beams and serving of "
                "ucf_select_beams");
      if (beams[l * R] < 0) continue;
      const Single* h = scaling_.channels(call, call.known(number), l);
      if (skips_beams)
        std::copy_n(h, K * call.Q * R, on_chains_[l]);
      else
        beams_.project(h, K * call.Q, beams + l * R, on_chains_[l]);
    }
  }

  template <class T>
  Row row_of(const Call<T>& call, size_t drop, bool coherent) {
    const ucf_setup& s = call.setup;
    const double *error = call.options.error, *weights = call.drops.weights;
    Row row{s.aps,
            s.users,
            int(call.Q),
            int(call.S),
            s.chains,
            coherent,
            s.objective,
            on_chains_[0],
            call.serving(drop),
            nullptr,
            nullptr,
            scaling_.variances(error ? error + drop * call.L * call.K : nullptr)};
    weigh(row, weights ? weights + drop * call.K : nullptr);
    return row;
  }

  // The selected beams as [AP][chain][antenna], with zeros for idle chains.
  template <class T>
  const Single* selected(const Call<T>& call, size_t drop) {
    const int64_t* beams = call.beams(drop);
    require(1.0 * call.L * call.R * call.N <= 1 << 27, "APs × chains × antennas is over its limit");
    selected_.zeros(call.L * call.R, call.N);
    FOR (chain, call.L * call.R)
      FOR (n, beams[chain] < 0 ? 0 : call.N) {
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
      bool counts = !row.objective;
      FOR (l, counts ? 0 : row.aps)
        counts |= row.serving[l * row.users + k] && row.energy(l, k) > 0;
      total += weights_[k] = counts * (given ? given[k] / most : 1);
      count += !row.objective || weights_[k] > 0;
    }
    FOR (k, total > 0 ? row.users : 0) weights_[k] *= count / total;
    row.weights = weights_.data();
  }

  // unfolded/ranges.py says why.
  void compare_with_rzf(const Row& row, ucf_notes& notes) {
    int loud = 0;
    FOR (k, row.users)
      FOR (l, row.aps)
        if (row.is_active(l) && row.energy(l, k) >= 1e4f) {
          ++loud;
          break;
        }
    if (2 * loud <= row.users) return;
    if (row.modes) network.links.point(network.seen, network.seen.modes);
    lbfgs.rzf_equal(network.links);
    if (row.beams) network.antennas.fit(network.links, lbfgs.z);
    notes.rzf = network.value_of(lbfgs.z), notes.ours = network.value_of(network.stages.z);
  }

  // From `z_` to the caller's w, in √W.
  template <class T>
  void to_antennas(const Call<T>& call, size_t number, const Row& row, bool skips_beams) {
    const size_t N = call.N, streams = call.K * call.S, drop = number / call.rows;
    memset(call.w(number), 0, call.L * streams * N * sizeof(Complex<T>));
    FOR (i, streams)
      for (int l : row.cluster_of(i / call.S, cluster_)) {
        const T root = scaling_.of_ap[l];
        const Single* z = z_[l * streams + i];
        Complex<T>* out = call.w(number) + (l * streams + i) * N;
        if (skips_beams)
          FOR (n, N) out[n] = {root * z[n].re, root * z[n].im};
        else
          beams_.to_antennas(z, call.beams(drop) + l * call.R, root, out);
      }
    if constexpr (sizeof(T) > sizeof(float))
      FOR (l, call.L)
        if (row.is_active(l))
          cap(call.w(number) + l * streams * N, streams, N, row.beams ? N : 1,
              call.power_w(drop, l));
  }

  // Float's rounding may leave an AP a little over its power, which would show in double.
  // Its antennas have `limits` limits: one together, or one each.
  static void cap(Double* w, int streams, int antennas, int limits, double power) {
    double most = 0;
    const int each = antennas / limits;
    FOR (n, limits) {
      double sent = 0;
      FOR (i, streams) sent += inner(w + i * antennas + n, w + i * antennas + n, each);
      most = std::max(most, sent * limits);
    }
    const double scale = sqrt(power / most);
    FOR (n, scale < 1 ? streams * antennas : 0) w[n] = scale * w[n];
  }

  // Rates and combiners, from the caller's own h and w.
  template <class T>
  void score(const Call<T>& call, size_t number, const Row& row) {
    receivers_.receive(row, call.h(number), call.w(number), call.N, call.setup.conjugate,
                       scaling_.of_user.data());
    auto* combiners = static_cast<Complex<T>*>(call.options.combiners);
    FOR (k, call.K) {
      const size_t user = number * call.K + k;
      const double rate = receivers_.arrived.rate(k);
      require(std::isfinite(rate), "the model's precoders are not finite: use another model");
      static_cast<T*>(call.drops.rates)[user] = row.capped(rate);
      FOR (s, combiners ? call.S : 0) {
        const Double one{1, 0}, *u = call.Q > 1 ? receivers_.arrived.combiner(row, k, s, 1) : &one;
        FOR (q, call.Q) combiners[(user * call.S + s) * call.Q + q] = {T(u[q].re), T(u[q].im)};
      }
    }
  }
};
