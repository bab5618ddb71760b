# Runs one JAGS job, which benchmarks/posteriors.py writes as JSON, a chain to a core. Prints JSON.
suppressMessages({library(rjags); library(jsonlite); library(parallel)})
job <- fromJSON(commandArgs(TRUE)[1])
start <- Sys.time()
chains <- mclapply(1:2, function(k) {
  inits <- c(job$inits, list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = k))
  model <- jags.model(textConnection(job$model), job$data, inits, n.adapt = job$tune, quiet = TRUE)
  update(model, job$tune, progress.bar = "none")
  coda.samples(model, job$monitor, job$draws, progress.bar = "none")[[1]]
}, mc.cores = 2)
seconds <- as.numeric(Sys.time() - start, units = "secs")
if (!is.mcmc(chains[[1]])) stop(chains[[1]])
draws <- sapply(colnames(chains[[1]]), function(name) t(sapply(chains, function(x) x[, name])), simplify = FALSE)
cat(toJSON(list(seconds = seconds, draws = draws), auto_unbox = TRUE, digits = 6))
