// The start, and one layer: unfolded/layer.py. The numbered steps are those of docs/network.md.
#pragma once
#include "series.hpp"

class Stages {
 public:
  Table<C> z, previous;  // [block][chain]
  Table<C> force;        // [group][user]
  Measured users;
  bool cuts_overshoot = false;

  // Make room for these links.
  void prepare(const Links& links) {
    const int K = links.users, R = links.chains, B = links.blocks;
    z.resize(B, R), previous.resize(B, R), gradient_.resize(B, R), scratch_.resize(1, R),
        v_.resize(K);
    force.zeros(links.groups, K), curvature_.resize(links.groups, K);
    for (auto* x :
         {&link_power_, &slope_, &signal_slope_, &power_, &multiplier_, &damping_, &error_penalty_})
      x->resize(B);
    for (auto* x : {&pull_, &price_, &curved_price_, &log_kappa_, &snr_, &noise_})
      x->resize(links.groups);
  }

  // Local RZF by the series, at power 1/n_l a link.
  void start(Links& links, const ucf_model& model) {
    const int K = links.users, R = links.chains, B = links.blocks;
    prepare(links);
    FOR (b, B) power_[b] = inner(links.own[b], links.own[b], R);
    links.ap_sum(power_);
    std::vector<V>& share = link_power_;
    FOR (b, B) {
      const int g = b / links.depth;
      const V strength = inner(links.own[b], links.own[b], R);
      V leakage_gain = links.load[b], errors{};
      FOR (k, K) v_[k] = links.is_own(g, k) ? V{} : all(1), errors += links.error[b][k];
      links.diagonal_bound(b, v_.data(), [&](int, V bound) { leakage_gain += bound; });
      std::array<V, 2> out{all(model.start.log_u)};
      if (model.start.mlp) {
        StartInputs in{};
        in.snr = SNR(strength), in.leakage_gain = LEAKAGE_GAIN(leakage_gain);
        in.ap_snr = SNR(power_[b]), in.load = links.load_feature[b];
        in.cluster = CLUSTER.of_log(links.log_cluster[g]),
        in.weight = USER_WEIGHT(weights[g] + 0.01f);
        if (model.is.robust) csi_error_features(links, b, errors, in);
        model.start.mlp.add_to(out, in);
      }
      C* target = scratch_[0];
      FOR (n, R) target[n] = leakage_gain / sqrt(strength + FLOOR) * links.own[b][n];
      const V ridge = exp(out[0]) * links.load[b];
      const C* x = series_.solve(links, b, model.start.series, v_.data(), ridge, target);
      std::copy_n(x, R, z[b]);
      share[b] = exp(out[1]);
    }
    links.ap_sum(power_ = share);
    FOR (b, B) {
      const V scale = sqrt(share[b] / (power_[b] + 1e-7f) / (inner(z[b], z[b], R) + FLOOR));
      FOR (n, R) z[b][n] = scale * z[b][n];
    }
    previous = z;
  }

  // `users` must have measured z.
  void layer(Links& links, const ucf_model& model, const LayerWeights& layer) {
    FOR (g, links.groups) report(links, model, layer, g);
    FOR (g, links.groups) leakage_penalty(links, model, layer, g);
    if (links.has_phase_errors) add_local_curvature(links);
    FOR (b, links.blocks) find_gradient(links, model, b);

    // 3. Per AP: p, λ0 and ρ.
    power_ = link_power_, multiplier_ = slope_;
    for (auto* x : {&power_, &multiplier_, &damping_}) links.ap_sum(*x);
    FOR (b, links.blocks) {
      power_[b] += FLOOR;
      multiplier_[b] = max(multiplier_[b], V{}) / power_[b], damping_[b] /= power_[b];
    }
    FOR (g, links.groups) update(links, model, layer, g);
    std::swap(z, previous);
    back_off(links);
  }

  // 7. An AP over its power is scaled down.
  void back_off(const Links& links) {
    FOR (b, links.blocks) power_[b] = inner(z[b], z[b], links.chains);
    links.ap_sum(power_);
    FOR (b, links.blocks) {
      const V cap = 1 / sqrt(max(power_[b], all(1)));
      FOR (n, links.chains) z[b][n] = cap * z[b][n];
    }
  }

  std::vector<V> weights;  // [group]

 private:
  Table<C> gradient_, blended_, scratch_, changed_;
  Table<V> curvature_, shared_curvature_;
  std::vector<V> pull_, price_, curved_price_, log_kappa_, snr_, noise_;  // [group]
  std::vector<V> link_power_, slope_, signal_slope_, power_, multiplier_, damping_,
      error_penalty_;  // [block]
  std::vector<V> v_;   // [user]
  SeriesSolver series_;

  // 1. What each user feeds back. `curved_price_` is the price as it enters Z.
  void report(const Links& links, const ucf_model& model, const LayerWeights& layer, int g) {
    const V wanted = users.wanted[g], interference = users.interference[g];
    snr_[g] = SNR(wanted / interference), noise_[g] = INTERFERENCE(interference);
    std::array<V, 4> out{};
    UserInputs in{};
    in.sinr = snr_[g], in.interference = noise_[g];
    in.cluster = CLUSTER.of_log(links.log_cluster[g]), in.weight = USER_WEIGHT(weights[g] + 0.01f);
    if (model.is.robust) in.error_share = ERROR_SHARE(users.from_errors[g] / interference + 1e-3f);
    layer.user_mlp.add_to(out, in);
    pull_[g] = weights[g] * exp(out[0]) / (wanted + interference);
    price_[g] = pull_[g] * (wanted / interference) * exp(out[1]);
    curved_price_[g] = price_[g] * exp(out[2]), log_kappa_[g] = out[3];
  }

  // The force on each leak and its curvature: with a memory, as in unfolded/memory.py.
  void leakage_penalty(const Links& links, const ucf_model& model, const LayerWeights& layer,
                       int g) {
    const float* m = layer.memory;  // bias, slope, cluster, keep, soften
    const V bias = m[0] + m[2] * links.log_cluster[g];
    FOR (k, links.users)
      curvature_[g][k] = users.if_leak(links, g, k, links.of_user(curved_price_, k));
    if (!model.is.memory) return;
    // In short loops, so that the processor works on several users at once.
    V* over = v_.data();  // in the end 1 / θ, and then its logarithm
    FOR (k, links.users) over[k] = log(links.of_user(price_, k) * links.reach[g][k] + 1e-8f);
    FOR (k, links.users) over[k] = 1 + exp(bias + links.of_user(log_kappa_, k) + m[1] * over[k]);
    FOR (k, links.users) {
      const V theta = 1 / over[k], price = users.if_leak(links, g, k, links.of_user(price_, k));
      force[g][k] = theta * price * users.joint(links, g)[k] + (1 - theta) * m[3] * force[g][k];
      over[k] = log(over[k]);
    }
    FOR (k, links.users) curvature_[g][k] *= exp(-m[4] * over[k]);
  }

  // No other AP can cancel the share 1 − χ of a leak, so no memory applies to that.
  void add_local_curvature(const Links& links) {
    shared_curvature_.resize(links.groups, links.users), blended_.resize(1, links.users);
    FOR (g, links.groups)
      FOR (k, links.users) {
        const V full = users.if_leak(links, g, k, links.of_user(curved_price_, k));
        shared_curvature_[g][k] = links.share * curvature_[g][k];
        curvature_[g][k] = shared_curvature_[g][k] + (1 - links.share) * full;
      }
  }

  // 2. s = (X_ii / T_i) h_i, and the gradient r = s − Σ_{k≠i} w_k X_ki h_k.
  void find_gradient(const Links& links, const ucf_model& model, int b) {
    const int g = b / links.depth, R = links.chains;
    FOR (k, model.is.memory ? 0 : links.users)
      force[g][k] = users.if_leak(links, g, k, links.of_user(price_, k)) * users.of(links, b)[k];
    const bool blends = model.is.memory && links.has_phase_errors;
    FOR (k, blends ? links.users : 0) {  // χ F + (1 − χ) w g
      const V price = users.if_leak(links, g, k, links.of_user(price_, k));
      blended_[0][k] = all(links.share) * (force[g][k] - price * users.joint(links, g)[k]) +
                       price * users.of(links, b)[k];
    }
    V error_penalty{}, signal_slope{};
    FOR (k, model.is.robust ? links.users : 0)
      error_penalty += links.of_user(price_, k) * links.error[b][k];
    const C signal = pull_[g] * users.own(links, b);
    links.combine(b, blends ? blended_[0] : force[g], [&](int n, C leaks) {
      const C pull = signal * links.own[b][n];
      gradient_[b][n] = pull - leaks - error_penalty * z[b][n];
      signal_slope += real_dot(z[b][n], pull);
    });
    link_power_[b] = inner(z[b], z[b], R), slope_[b] = inner(z[b], gradient_[b], R);
    signal_slope_[b] = signal_slope, damping_[b] = abs(signal_slope),
    error_penalty_[b] = error_penalty;
  }

  // ln a, ln c, ln d, ln η, e, q and ν of each link.
  std::array<V, 7> coefficients(const Links& links, const ucf_model& model,
                                const LayerWeights& layer, int b) const {
    std::array<V, 7> out;
    FOR (n, 7) out[n] = all(layer.steps[n]);
    if (!layer.link_mlp) return out;
    const int g = b / links.depth;
    V kkt_residual{}, moved{}, alignment{};
    FOR (n, links.chains) {
      const C residual = gradient_[b][n] - multiplier_[b] * z[b][n],
              move = z[b][n] - previous[b][n];
      kkt_residual += norm(residual), moved += norm(move), alignment += real_dot(residual, move);
    }
    const V slope = slope_[b], signal = signal_slope_[b], damping = damping_[b];
    LinkInputs in;
    in.sinr = snr_[g], in.interference = noise_[g];
    in.cluster = CLUSTER.of_log(links.log_cluster[g]), in.load = links.load_feature[b];
    in.link_power = LINK_POWER(link_power_[b]), in.ap_power = AP_POWER(power_[b]);
    in.multiplier = MULTIPLIER(multiplier_[b] + 1e-4f), in.damping = DAMPING(damping);
    in.own_curvature = OWN_CURVATURE(inner(links.own[b], links.own[b], links.chains) * pull_[g]);
    in.kkt_residual = KKT_RESIDUAL(kkt_residual / (damping * damping + FLOOR) + 1e-5f);
    in.last_move = LAST_MOVE(moved + 1e-5f);
    in.power_benefit = 2 * slope / (abs(slope) + abs(signal) + FLOOR);
    in.signal_share = 2 * signal / (abs(signal) + 0.3f * pull_[g] * users.wanted[g] + FLOOR) - 1;
    in.alignment = 2 * alignment / sqrt(kkt_residual * moved + FLOOR),
    in.own_error = in.error = V{};
    if (model.is.robust) csi_error_features(links, b, error_penalty_[b], in);
    layer.link_mlp.add_to(out, in);
    return out;
  }

  template <class Inputs>
  static void csi_error_features(const Links& links, int b, V error, Inputs& in) {
    V own{};
    FOR (k, links.users) own += links.is_own(b / links.depth, k) ? links.error[b][k] : V{};
    own /= inner(links.own[b], links.own[b], links.chains) + FLOOR;
    in.own_error = OWN_ERROR(min(own, all(100)) + 1e-6f), in.error = ERROR_SUM(error + 1e-3f);
  }

  // 4 to 6, for one group's links, turn by turn. The new precoders go where the previous ones were.
  void update(const Links& links, const ucf_model& model, const LayerWeights& layer, int g) {
    const int K = links.users, R = links.chains;
    // The leaks' change so far; and that as of the last turn, times their curvature; and that by
    // this turn's moves.
    changed_.zeros(3, K);
    V slope{}, cost{};
    int first = 0;  // of this turn's places
    const V* shared = (links.has_phase_errors ? shared_curvature_ : curvature_)[g];
    FOR (place, links.depth) {
      const int b = g * links.depth + place, turn = links.turn[place];
      const auto [log_a, log_c, log_d, log_eta, e, q, nu] = coefficients(links, model, layer, b);
      const V lambda = exp(log_a) * multiplier_[b], own = exp(log_c) * pull_[g];
      const V ridge = lambda + exp(log_d) * damping_[b] + error_penalty_[b];
      FOR (k, K) v_[k] = curvature_[g][k] + (links.is_own(g, k) ? own : V{});
      C *target = gradient_[b], *step = scratch_[0];
      FOR (n, R) target[n] = target[n] - lambda * z[b][n];
      if (turn > 0) {
        if (turn != links.turn[place - 1])
          FOR (k, K) changed_[1][k] = shared[k] * folded(changed_[0][k], links.period);
        links.combine(b, changed_[1], [&](int n, C x) { target[n] = target[n] - x; });
      }
      if (cuts_overshoot) std::copy_n(target, R, step);
      const C* x = series_.solve(links, b, layer.series, v_.data(), ridge, target);
      const V size = exp(log_eta - q * links.log_cluster[g]);
      C* move = target;
      FOR (n, R)
        move[n] = size * x[n], previous[b][n] = e * z[b][n] + nu * (z[b][n] - previous[b][n]);
      if (cuts_overshoot) {
        slope += inner(move, step, R), cost += ridge * inner(move, move, R);
        links.gains(b, move, [&](int k, C change) { changed_[2][k] = changed_[2][k] + change; });
      }
      if (place + 1 < links.depth && links.turn[place + 1] == turn) continue;
      const V share = cuts_overshoot ? share_that_helps(links, shared, slope, cost) : all(1);
      for (slope = cost = V{}; first <= place; ++first)
        finish_move(links, g * links.depth + first, share, turn != links.turn.back());
    }
  }

  // α of a turn's joint move, whose change of the gains is in `changed_[2]`.
  V share_that_helps(const Links& links, const V* curvature, V slope, V cost) {
    cost = folded(cost, links.period);
    FOR (k, links.users)
      cost += curvature[k] * norm(folded(std::exchange(changed_[2][k], C{}), links.period));
    return min(max(folded(slope, links.period) / (cost + FLOOR), V{}), all(1));
  }

  void finish_move(const Links& links, int b, V share, bool is_reported) {
    C* step = scratch_[0];
    FOR (n, links.chains) {
      previous[b][n] = previous[b][n] + share * gradient_[b][n];
      step[n] = previous[b][n] - z[b][n];
    }
    if (is_reported)
      links.gains(b, step, [&](int k, C change) { changed_[0][k] = changed_[0][k] + change; });
  }
};
