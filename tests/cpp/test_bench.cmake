# Runs the program at BENCH as a user would.

function(run_bench expected_status)
  execute_process(COMMAND ${EMULATOR} "${BENCH}" --repeats 1 ${ARGN} RESULT_VARIABLE status
                  OUTPUT_VARIABLE output ERROR_VARIABLE output)
  if(NOT status EQUAL expected_status)
    message(FATAL_ERROR "'${ARGN}' ended with ${status}: ${output}")
  endif()
  set(output "${output}" PARENT_SCOPE)
endfunction()

function(expect_between low high)
  string(JSON value GET "${output}" ${ARGN})
  if(NOT (value GREATER_EQUAL low AND value LESS_EQUAL high))
    message(FATAL_ERROR "'${ARGN}' is not from ${low} to ${high} in ${output}")
  endif()
endfunction()

function(expect_refusal text)
  run_bench(2 ${ARGN})
  if(NOT output MATCHES "${text}")
    message(FATAL_ERROR "'${ARGN}' does not say '${text}': ${output}")
  endif()
endfunction()

run_bench(0 --problem fitzhugh_nagumo --particles 3001)
expect_between(250 250 steps)
expect_between(0 1 serial_share)
string(JSON on_one_thread GET "${output}" log_evidence)
run_bench(0 --problem fitzhugh_nagumo --particles 3001 --threads 2)
expect_between(${on_one_thread} ${on_one_thread} log_evidence)

run_bench(0 --problem pendulum --particles 101 --steps-factor 2 --observations-factor 3)
expect_between(1600 1600 steps)
expect_between(88 88 observations)

# At t = 0 the mean is (0.9, 0), so the log evidence is -log(2 pi) - 1/2.
file(WRITE start.csv "# t,angle,velocity\n0,0.9,1\n")
run_bench(0 --problem pendulum_known --data start.csv)
expect_between(-2.33788 -2.33787 log_evidence)

# After one step sigma is (h^2 g sin(0.3) / (2 L), 0), whose mean is 0.00060397.
file(WRITE one_step.csv "0.05 0 0\n")
run_bench(0 --problem pendulum_known --data one_step.csv --bare)
expect_between(0.00060396 0.00060398 mean_sigma)

run_bench(0 --problem pendulum_known --data one_step.csv --work smooth --shape 1e12)
expect_between(0.0012079 0.0012080 first_sigma)
run_bench(0 --problem pendulum_known --data start.csv --work tune --particles 32)
expect_between(-2.33788 -2.33787 log_evidence)

# The slope in L of the log likelihood of a row at t = 1, by SciPy's solver, is 0.294366.
file(WRITE later.csv "1 0 0\n")
run_bench(0 --problem pendulum_known --data later.csv --work gradient --particles 3)
expect_between(0.29436 0.29438 gradient L)

run_bench(0 --problem pendulum_known --data start.csv --work filter,smooth --threads 1,2)
if(NOT output MATCHES "filter[^\n]*threads\": 1.*filter[^\n]*threads\": 2.*smooth.*smooth")
  message(FATAL_ERROR "Each work should run on each number of threads: ${output}")
endif()

# The data come from L = 4, and determine it to about 0.1.
run_bench(0 --problem pendulum --work optimize)
expect_between(3.6 4.4 best L)
run_bench(0 --problem pendulum --work fit --particles 512)
expect_between(3.6 4.4 posterior_means L)
expect_refusal("no unknown" --problem pendulum_known --work fit)

file(WRITE short_row.csv "1,2,3\n2,3\n")
expect_refusal("line 2" --data short_row.csv)
expect_refusal("--particles needs a whole number" --particles 1.5)
expect_refusal("choose fitzhugh_nagumo" --problem lorenz)
expect_refusal("--threads needs a whole number" --threads 1,)
expect_refusal("unknown flag" --thread 2)
