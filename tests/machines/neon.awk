# Reads an ARM disassembly, and fails unless each hot loop has its instruction on two doubles.
BEGIN {
  wanted["combine_fixed"] = "fmla"  # the stages of a Runge-Kutta step
  wanted["Interpreter::"] = "fsqrt"
  wanted["StepControl::|AdaptiveSteps::|LaneSolver::"] = "fdiv"
  wanted["GammaSampler::"] = "umull"  # Philox
}
/^[0-9a-f]+ </ { name = $0; next }
$2 ~ /^(fmla|fsqrt|fdiv|umull)$/ {
  for (loop in wanted) if ($2 == wanted[loop] && $3 ~ /\.2d/ && name ~ loop) found[loop]++
}
END {
  for (loop in wanted) {
    printf "%5d NEON %s in %s\n", found[loop], wanted[loop], loop
    if (!found[loop]) failed = 1
  }
  exit failed
}
