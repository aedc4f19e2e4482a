// The start, and one layer: unfolded/layer.py. The numbered steps are those of docs/network.md.
#pragma once
#include "series.hpp"

class Stages {
 public:
  Table<C> z;  // [block][chain]
  Measured users;

  // Local RZF by the series, at power 1/n_l a link.
  void start(Links& links, const ucf_model& model) {
    const int K = links.users, R = links.chains, B = links.blocks;
    z.resize(B, R), gradient_.resize(B, R), scratch_.resize(1, R), v_.resize(K);
    force_.zeros(links.groups, K), curvature_.resize(links.groups, K);
    for (auto* x : {&link_power_, &slope_, &push_, &power_, &multiplier_, &stiffness_, &risk_})
      x->resize(B);
    for (auto* x : {&pull_, &price_, &bend_, &log_kappa_, &snr_, &noise_}) x->resize(links.groups);

    FOR (b, B) power_[b] = inner(links.own[b], links.own[b], R);
    links.ap_sum(power_);
    std::vector<V>& share = link_power_;
    FOR (b, B) {
      const int g = b / links.depth;
      const V strength = inner(links.own[b], links.own[b], R);
      V exposure = links.load[b], errors{};
      FOR (k, K) v_[k] = links.is_own(g, k) ? V{} : all(1), errors += links.error[b][k];
      links.diagonal_bound(b, v_.data(), [&](int, V bound) { exposure += bound; });
      std::array<V, 2> out{all(model.start.log_u)};
      if (model.start.mlp) {
        const auto [own_error, risk] = doubts(links, model, b, errors);
        model.start.mlp.add_to(
            out, {SNR(strength), EXPOSURE(exposure), SNR(power_[b]), LOAD(links.load[b]),
                  CLUSTER(links.cluster[g]), USER_WEIGHT(weights[g] + 0.01f), own_error, risk});
      }
      C* target = scratch_[0];
      FOR (n, R) target[n] = exposure / sqrt(strength + FLOOR) * links.own[b][n];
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
    previous_ = z;
  }

  // `users` must have measured z.
  void layer(Links& links, const ucf_model& model, const LayerWeights& layer) {
    FOR (g, links.groups) report(links, model, layer, g);
    FOR (g, links.groups) press(links, model, layer, g);
    FOR (b, links.blocks) find_gradient(links, model, b);

    // 3. Per AP: p, λ0 and ρ.
    power_ = link_power_, multiplier_ = slope_;
    for (auto* x : {&power_, &multiplier_, &stiffness_}) links.ap_sum(*x);
    FOR (b, links.blocks) {
      power_[b] += FLOOR;
      multiplier_[b] = max(multiplier_[b], V{}) / power_[b], stiffness_[b] /= power_[b];
    }
    FOR (g, links.groups) update(links, model, layer, g);

    // 7. An AP over its power is scaled down.
    std::swap(z, previous_);
    FOR (b, links.blocks) power_[b] = inner(z[b], z[b], links.chains);
    links.ap_sum(power_);
    FOR (b, links.blocks) {
      const V cap = 1 / sqrt(max(power_[b], all(1)));
      FOR (n, links.chains) z[b][n] = cap * z[b][n];
    }
  }

  std::vector<V> weights;  // [group]

 private:
  Table<C> previous_, gradient_, force_, scratch_, changed_;
  Table<V> curvature_;
  std::vector<V> pull_, price_, bend_, log_kappa_, snr_, noise_;                      // [group]
  std::vector<V> link_power_, slope_, push_, power_, multiplier_, stiffness_, risk_;  // [block]
  std::vector<V> v_;                                                                  // [user]
  SeriesSolver series_;

  // 1. What each user feeds back. `bend_` is the price as it enters Z.
  void report(const Links& links, const ucf_model& model, const LayerWeights& layer, int g) {
    const V wanted = users.wanted[g], interference = users.interference[g];
    snr_[g] = SNR(wanted / interference), noise_[g] = INTERFERENCE(interference);
    std::array<V, 4> out{};
    const V doubt = model.is.robust ? MISSED(users.missed[g] / interference + 1e-3f) : V{};
    layer.user_mlp.add_to(out, {snr_[g], noise_[g], CLUSTER(links.cluster[g]),
                                USER_WEIGHT(weights[g] + 0.01f), doubt});
    pull_[g] = weights[g] * exp(out[0]) / (wanted + interference);
    price_[g] = pull_[g] * (wanted / interference) * exp(out[1]);
    bend_[g] = price_[g] * exp(out[2]), log_kappa_[g] = out[3];
  }

  // The force on each leak and its curvature: with a memory, as in unfolded/memory.py.
  void press(const Links& links, const ucf_model& model, const LayerWeights& layer, int g) {
    const float* m = layer.memory;  // bias, slope, cluster, keep, soften
    const V bias = m[0] + m[2] * log(links.cluster[g]);
    FOR (k, links.users) curvature_[g][k] = links.is_own(g, k) ? V{} : all(links.of_user(bend_, k));
    if (!model.is.memory) return;
    // In short loops, so that the processor works on several users at once.
    V* over = v_.data();  // in the end 1 / θ, and then its logarithm
    FOR (k, links.users) over[k] = log(links.of_user(price_, k) * links.reach[g][k] + 1e-8f);
    FOR (k, links.users) over[k] = 1 + exp(bias + links.of_user(log_kappa_, k) + m[1] * over[k]);
    FOR (k, links.users) {
      const V theta = 1 / over[k], price = links.is_own(g, k) ? V{} : all(links.of_user(price_, k));
      force_[g][k] =
          theta * price * users.of(links, g * links.depth)[k] + (1 - theta) * m[3] * force_[g][k];
      over[k] = log(over[k]);
    }
    FOR (k, links.users) curvature_[g][k] *= exp(-m[4] * over[k]);
  }

  // 2. s = (X_ii / T_i) h_i, and the gradient r = s − Σ_{k≠i} w_k X_ki h_k.
  void find_gradient(const Links& links, const ucf_model& model, int b) {
    const int g = b / links.depth, R = links.chains;
    FOR (k, model.is.memory ? 0 : links.users)
      force_[g][k] =
          (links.is_own(g, k) ? V{} : all(links.of_user(price_, k))) * users.of(links, b)[k];
    V risk{}, push{};
    FOR (k, model.is.robust ? links.users : 0) risk += links.of_user(price_, k) * links.error[b][k];
    const C signal = pull_[g] * users.own(links, b);
    links.combine(b, force_[g], [&](int n, C leaks) {
      const C pull = signal * links.own[b][n];
      gradient_[b][n] = pull - leaks - risk * z[b][n];
      push += real_dot(z[b][n], pull);
    });
    link_power_[b] = inner(z[b], z[b], R), slope_[b] = inner(z[b], gradient_[b], R);
    push_[b] = push, stiffness_[b] = abs(push), risk_[b] = risk;
  }

  // ln a, ln c, ln d, ln η, e, q and ν of each link.
  std::array<V, 7> coefficients(const Links& links, const ucf_model& model,
                                const LayerWeights& layer, int b) const {
    std::array<V, 7> out;
    FOR (n, 7) out[n] = all(layer.steps[n]);
    if (!layer.link_mlp) return out;
    const int g = b / links.depth;
    V unsettled{}, moved{}, on_course{};
    FOR (n, links.chains) {
      const C residual = gradient_[b][n] - multiplier_[b] * z[b][n],
              move = z[b][n] - previous_[b][n];
      unsettled += norm(residual), moved += norm(move), on_course += real_dot(residual, move);
    }
    const V slope = slope_[b], push = push_[b], stiffness = stiffness_[b];
    const auto [own_error, risk] = doubts(links, model, b, risk_[b]);
    layer.link_mlp.add_to(
        out, {snr_[g], noise_[g], CLUSTER(links.cluster[g]), LOAD(links.load[b]),
              LINK_POWER(link_power_[b]), AP_POWER(power_[b]), MULTIPLIER(multiplier_[b] + 1e-4f),
              STIFFNESS(stiffness),
              OWN_CURVATURE(inner(links.own[b], links.own[b], links.chains) * pull_[g]),
              UNSETTLED(unsettled / (stiffness * stiffness + FLOOR) + 1e-5f), MOVED(moved + 1e-5f),
              2 * slope / (abs(slope) + abs(push) + FLOOR),
              2 * push / (abs(push) + 0.3f * pull_[g] * users.wanted[g] + FLOOR) - 1,
              2 * on_course / sqrt(unsettled * moved + FLOOR), own_error, risk});
    return out;
  }

  static std::pair<V, V> doubts(const Links& links, const ucf_model& model, int b, V risk) {
    if (!model.is.robust) return {V{}, V{}};
    V own{};
    FOR (k, links.users) own += links.is_own(b / links.depth, k) ? links.error[b][k] : V{};
    own /= inner(links.own[b], links.own[b], links.chains) + FLOOR;
    return {OWN_ERROR(min(own, all(100)) + 1e-6f), RISK(risk + 1e-3f)};
  }

  // 4 to 6, for one group's links, turn by turn. The new precoders go where the previous ones were.
  void update(const Links& links, const ucf_model& model, const LayerWeights& layer, int g) {
    const int K = links.users, R = links.chains;
    // The leaks' change so far; and that as of the last turn, times their curvature.
    changed_.zeros(2, K);
    FOR (place, links.depth) {
      const int b = g * links.depth + place, turn = links.turn[place];
      const auto [log_a, log_c, log_d, log_eta, e, q, nu] = coefficients(links, model, layer, b);
      const V lambda = exp(log_a) * multiplier_[b], own = exp(log_c) * pull_[g];
      const V ridge = lambda + exp(log_d) * stiffness_[b] + risk_[b];
      FOR (k, K) v_[k] = links.is_own(g, k) ? own : curvature_[g][k];
      C *target = gradient_[b], *step = scratch_[0];
      FOR (n, R) target[n] = target[n] - lambda * z[b][n];
      if (turn > 0) {
        if (turn != links.turn[place - 1])
          FOR (k, K) changed_[1][k] = curvature_[g][k] * folded(changed_[0][k], links.period);
        links.combine(b, changed_[1], [&](int n, C x) { target[n] = target[n] - x; });
      }
      const C* x = series_.solve(links, b, layer.series, v_.data(), ridge, target);
      const V size = exp(log_eta - q * log(links.cluster[g]));
      FOR (n, R) {
        previous_[b][n] = e * z[b][n] + size * x[n] + nu * (z[b][n] - previous_[b][n]);
        step[n] = previous_[b][n] - z[b][n];
      }
      if (turn != links.turn.back())
        links.gains(b, step, [&](int k, C change) { changed_[0][k] = changed_[0][k] + change; });
    }
  }
};
