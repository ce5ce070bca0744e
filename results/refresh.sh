#!/usr/bin/env bash
# Rerun the reference studies, or those named, and copy their tables and figures here.
# Each takes minutes. Run it on a quiet machine, with cranbench on the PATH.
set -euo pipefail
cd "$(dirname "$0")/.."

for study in ${@:-scaling agreement feasibility convergence center-power energy-demand harvest printed optimality schemes rivals}; do
  cranbench run "$study" --out "runs/$study"
  rm -rf "results/$study"
  mkdir "results/$study"
  cp "runs/$study"/tables/*.csv "runs/$study"/figures/*.png "results/$study"
done
