# Times R marked on one job, which benchmarks/harness.py writes as JSON. Prints JSON.
suppressMessages({library(marked); library(splines); library(jsonlite)})
job <- fromJSON(commandArgs(TRUE)[1], simplifyDataFrame = FALSE)
dotted <- function(x) if (length(x)) setNames(x, gsub("_", ".", names(x))) else list()
data <- read.csv(job$data, colClasses = c(ch = "character"), stringsAsFactors = TRUE)

run <- function() {
  start <- Sys.time()
  dp <- do.call(process.data, c(list(data), dotted(job$process)))
  ddl <- make.design.data(dp, parameters = lapply(job$design, dotted))
  for (edit in job$edits) {
    frame <- ddl[[edit$parameter]]
    rows <- rep(TRUE, nrow(frame))
    for (column in names(edit$where)) rows <- rows & frame[[column]] %in% edit$where[[column]]
    if (!edit$column %in% names(frame)) frame[[edit$column]] <- if (edit$column == "fix") NA else 0
    frame[rows, edit$column] <- if (is.null(edit$value)) NA else edit$value
    ddl[[edit$parameter]] <- frame
  }
  designed <- Sys.time()
  for (model in job$models) {
    formulas <- lapply(model, function(text) list(formula = as.formula(text)))
    fit <- crm(dp, ddl, model.parameters = formulas, hessian = TRUE, use.tmb = job$tmb, clean = FALSE)
  }
  end <- Sys.time()
  c(seconds = as.numeric(end - start, units = "secs"),
    crm = as.numeric(end - designed, units = "secs"), neg2lnl = unname(fit$results$neg2lnl))
}

sink(nullfile())
if (job$tmb) {
  # marked compiles a TMB template on first use. Keep that out of the timing.
  templates <- c(MVMSCJS = "mvms_tmb", MSCJS = "multistate_tmb", MSLD = "msld_tmb", CJS = "cjsre_tmb")
  setup_tmb(templates[[toupper(job$process$model)]])
}
runs <- sapply(seq_len(job$repeats), function(k) suppressMessages(run()))
sink()
cat(toJSON(as.list(runs[, which.min(runs["seconds", ])]), auto_unbox = TRUE, digits = NA))
