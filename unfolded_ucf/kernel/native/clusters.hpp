// Which APs serve which users: channels/clusters.py.
#pragma once
#include "lanes.hpp"
#include "ucf.h"

class Clusters {
 public:
  Table<V> snr;  // [user][AP / W]

  // Each user's strongest APs, or the wanted ones; then each hybrid AP's strongest users.
  void form(const ucf_setup& s, const uint8_t* wanted, uint8_t* serving, ucf_notes& notes) {
    const int L = s.aps, K = s.users, width = (K + W - 1) / W;
    auto keep_best = [&](int row, int parts, uint8_t* marks, int stride) {  // if it is above 0
      const auto [n, top] = highest(left_[row], parts);
      if (top > 0) marks[n * stride] = 1, left_.at(row, n) = 0;
    };
    auto count_members = [&] {
      members_.assign(K, 0);
      FOR (l, L)
        FOR (k, K) members_[k] += serving[l * K + k];
    };
    left_ = snr, std::fill_n(serving, L * K, 0);
    FOR (l, wanted ? L : 0)
      FOR (k, K) serving[l * K + k] = (wanted[l * K + k] > 0) & (snr.at(k, l) > 0);
    // The users take turns, so that the processor works on several at once.
    FOR (round, wanted ? 0 : std::min(L, s.cluster_size))
      FOR (k, K) keep_best(k, (L + W - 1) / W, serving + k, K);
    count_members();
    for (int count : members_) notes.links_wanted += count, notes.users_dropped += count > 0;
    if (K > s.chains && s.chains < s.rows * s.columns) {
      FOR (l, L)
        if (std::count(serving + l * K, serving + (l + 1) * K, 1) > s.chains) {
          left_.zeros(1, width);
          FOR (k, K) left_.at(0, k) = std::exchange(serving[l * K + k], 0) * snr.at(k, l);
          FOR (round, s.chains) keep_best(0, width, serving + l * K, 1);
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

 private:
  Table<V> left_;
  std::vector<int> members_;
};
