// One drop's slot, on the selected beams: unfolded/tracker.py.
#pragma once
#include "network.hpp"
#include "prediction.hpp"

constexpr float NUDGE = 0.2f, LARGEST_GAIN = 1e6f, DELAY_EXPONENT = 0.8f, WEIGHTS_PACE = 0.25f;

// A drop's state, in the caller's floats.
struct Track {
  Single *z, *move, *gains;  // [AP][user][chain] twice, and [user][stream]
  float *weights, *beams, *serving, *beliefs;

  Track(float* x, size_t L, size_t K, size_t R)
      : z(reinterpret_cast<Single*>(x)),
        move(z + L * K * R),
        gains(move + L * K * R),
        weights(x + 4 * L * K * R + 2 * K * K),
        beams(weights + K),
        serving(beams + L * R),
        beliefs(serving + L * K) {}
  static size_t size(size_t L, size_t K, size_t R) {
    return 4 * L * K * R + 2 * K * K + K + L * R + L * K + Predictor::size(L * K, R);
  }
};

// Its methods leave the new precoders in `network.stages.z`.
class Tracker {
 public:
  // The first precoders, which need no feedback.
  void begin(const ucf_model& model, Network& network, const Row& row, const int64_t* beams,
             float* state) {
    const Track track(state, row.aps, row.users, row.chains);
    network.start(model, row);
    std::fill_n(state, Track::size(row.aps, row.users, row.chains), 0);
    network.links.scatter(network.stages.z, row.aps, track.z);
    FOR (pair, row.aps * row.users)
      FOR (n, row.chains)
        Predictor::put(track.beliefs, pair, n, row.chains, fresh_belief(row, pair, n));
    std::copy_n(row.weights, row.users, track.weights);
    note_beams(row, beams, track);
  }

  // `reports` are [user][stream], in units of the noise's amplitude.
  void step(const ucf_model& model, Network& network, Row row, const int64_t* beams,
            const Single* reports, int delay, float* state) {
    const Track track(state, row.aps, row.users, row.chains);
    Links& links = network.links;
    Stages& stages = network.stages;
    if (!std::equal(beams, beams + row.aps * row.chains, track.beams) ||
        !std::equal(row.serving, row.serving + row.aps * row.users, track.serving))
      with_new_beams(model, network, row, beams, state);
    predictor_.run(model.predictor, row, beams, track.beliefs);
    row.h = predictor_.ahead.data(), row.error = predictor_.error.data();
    links.gather(row, 1), stages.prepare(links);
    links.by_link(track.z, row.aps, stages.z), links.by_link(track.move, row.aps, stages.previous);
    stages.users.measure(links, stages.z, false, 1, heard(row.users, reports, track.gains));
    network.fair.resume(row, track.weights);
    if (moves_weights(row))
      network.fair.update(row, links, stages.users, nullptr, WEIGHTS_PACE / delay,
                          own_arrived_.data());
    std::copy_n(network.fair.weights.data(), row.users, track.weights);
    network.set_weights(row);
    FOR (b, links.blocks) carry(model.carry, row, links, stages, b);
    stages.layer(links, model, model.layers[0]);
    if (delay > 1) {
      const V share = all(std::pow(delay, -DELAY_EXPONENT));
      FOR (b, links.blocks)
        FOR (n, row.chains)
          stages.z[b][n] = (1 - share) * stages.previous[b][n] + share * stages.z[b][n];
      stages.back_off(links);
    }
    FOR (b, links.blocks)
      FOR (n, row.chains) stages.previous[b][n] = stages.z[b][n] - stages.previous[b][n];
    links.scatter(stages.z, row.aps, track.z), links.scatter(stages.previous, row.aps, track.move);
  }

 private:
  Predictor predictor_;
  SeriesSolver series_;
  std::vector<Single> heard_;
  std::vector<uint8_t> own_arrived_;
  std::vector<C> before_, lost_, target_;
  std::vector<V> v_;
  std::vector<float> old_;

  static Belief<float> fresh_belief(const Row& row, size_t pair, int chain) {
    return Predictor::first(row.h[pair * row.chains + chain], row.error[pair]);
  }
  static void note_beams(const Row& row, const int64_t* beams, const Track& track) {
    std::copy_n(beams, row.aps * row.chains, track.beams);
    std::copy_n(row.serving, row.aps * row.users, track.serving);
  }

  // A lost own gain stays as it was, and a lost leak halves. Own gains get their nudge.
  const Single* heard(int users, const Single* reports, Single* last) {
    heard_.resize(users * users), own_arrived_.resize(users);
    FOR (n, users * users) {
      const bool own = n % (users + 1) == 0;
      const bool arrived = abs(reports[n].re) <= LARGEST_GAIN && abs(reports[n].im) <= LARGEST_GAIN;
      heard_[n] = last[n] = arrived ? reports[n] : (own ? 1.f : 0.5f) * last[n];
      heard_[n].re += own * NUDGE;
      if (own) own_arrived_[n / users] = arrived;
    }
    return heard_.data();
  }

  // Keep a block's own gains as they were, on the next channels. `previous` comes as the last move.
  void carry(const CarryWeights& weights, const Row& row, const Links& links, Stages& stages,
             int b) {
    const int K = links.users, R = links.chains, g = b / links.depth;
    before_.resize(K * R), lost_.resize(K), target_.resize(R), v_.resize(K);
    links.by_link(b, predictor_.now.data(), row.aps, K * R, before_.data());
    C *z = stages.z[b], *previous = stages.previous[b], turn{all(R * FLOOR), V{}};
    for (int k = g * links.period; k < std::min(K, (g + 1) * links.period); ++k) {
      const V mine = links.is_own(g, k) ? all(1) : V{};
      FOR (n, R) turn.add(mine * conj(before_[k * R + n]), links.own[b][n]);
    }
    const V largest = max(abs(turn.re), abs(turn.im));  // or the norm might overflow
    turn = 1 / largest * turn, turn = 1 / sqrt(norm(turn)) * turn;
    multiply<true>(before_.data(), R, 1, z, R, K, [&](int k, C gain) { lost_[k] = gain; });
    FOR (n, R) previous[n] = turn * (z[n] - previous[n]), z[n] = turn * z[n];
    const Measured& users = stages.users;
    const V pull = stages.weights[g] / (users.wanted[g] + users.interference[g]);
    links.gains(b, z, [&](int k, C gain) {
      const float wanted = links.of_user(users.wanted, k);
      const float noise = links.of_user(users.interference, k);
      const float price = links.of_user(stages.weights, k) * (wanted / noise) / (wanted + noise);
      v_[k] = links.is_own(g, k) ? weights.own * pull : all(price);
      lost_[k] = v_[k] * (lost_[k] - gain);
    });
    links.combine(b, lost_.data(), [&](int n, C x) { target_[n] = x; });
    const C* x =
        series_.solve(links, b, weights.series, v_.data(), all(weights.ridge), target_.data());
    FOR (n, R) z[n] = z[n] + all(weights.size) * x[n];
    FOR (n, R) previous[n] = previous[n] + all(weights.size) * x[n];
  }

  // Begin afresh, and then put back all that was known of the beams that stay.
  void with_new_beams(const ucf_model& model, Network& network, const Row& row,
                      const int64_t* beams, float* state) {
    const int K = row.users, R = row.chains;
    old_.assign(state, state + Track::size(row.aps, K, R));
    const Track old(old_.data(), row.aps, K, R), track(state, row.aps, K, R);
    begin(model, network, row, beams, state);
    std::copy_n(old.gains, K * K, track.gains), std::copy_n(old.weights, K, track.weights);
    std::vector<Single> kept(R);
    FOR (l, row.aps) {
      const float* old_beams = old.beams + l * R;
      for (size_t pair = l * K; pair < size_t(l + 1) * K; ++pair) {
        FOR (n, R) {
          const int was = std::find(old_beams, old_beams + R, beams[l * R + n]) - old_beams;
          kept[n] = {};
          if (was == R || beams[l * R + n] < 0) continue;
          Predictor::put(track.beliefs, pair, n, R, Predictor::get(old.beliefs, pair, was, R));
          if (!row.serving[pair]) continue;
          kept[n] = old.z[pair * R + was], track.move[pair * R + n] = old.move[pair * R + was];
        }
        if (std::any_of(kept.begin(), kept.end(), [](Single x) { return x.re || x.im; }))
          std::copy_n(kept.data(), R, track.z + pair * R);
      }
      Single* z = track.z + size_t(l) * K * R;
      const float scale = 1 / sqrt(std::max(1.f, inner(z, z, K * R)));
      FOR (n, K * R) z[n] = scale * z[n];
    }
  }
};
