# Fit a line list with surveillance::twinSIR. Prints the seconds in as.epidata and in the fit, and the estimates.
# The latent period must be 0, because twinSIR dates an infection at its onset.
suppressMessages(library(surveillance))
people <- read.csv(commandArgs(TRUE)[1])
people$unit <- as.integer(factor(people$group))
people$x <- people$y <- seq_len(nrow(people))
size <- tabulate(people$unit)
same_group <- function(members) function(unit.i, unit.j) (unit.i == unit.j & unit.i %in% members) / size[unit.i]
weights <- list(
  home = function(household.i, household.j) household.i == household.j,
  school = same_group(people$unit[people$group_type == "school"]),
  workplace = same_group(people$unit[people$group_type == "workplace"]),
  community = function(unit.i, unit.j) rep(1 / nrow(people), length(unit.i))
)
columns <- c("id", "x", "y", "household", "unit", "onset", "removal")
start <- min(people$onset, na.rm = TRUE)
preparing <- system.time(events <- as.epidata(
  people[columns], t0 = start, tI.col = "onset", tR.col = "removal",
  id.col = "id", coords.cols = c("x", "y"), w = weights
))
fitting <- system.time(capture.output(
  fit <- twinSIR(~ home + school + workplace + community - 1, data = events)
))
cat(preparing[["elapsed"]], fitting[["elapsed"]], coef(fit), "\n")
