# Writes the schools files beside this script from the `api` data of R's survey package
# (Debian: r-cran-survey). Run it in this folder: Rscript export_schools.R
data(api, package = "survey")

describe <- function(d) data.frame(
  school = d$snum, district = d$dnum, county = as.character(d$cname),
  type = c(E = "elementary", M = "middle", H = "high")[as.character(d$stype)],
  score = d$api00, score_1999 = d$api99, met_target = tolower(d$sch.wide == "Yes"),
  meals = d$meals, english_learners = d$ell, college_parents = d$col.grad + d$grad.sch,
  tested = d$api.stu, enrolment = d$enroll
)
save_as <- function(name, d, ...) {
  table <- cbind(describe(d), ...)
  write.csv(table[order(table$school), ], paste0(name, ".csv"), row.names = FALSE, quote = FALSE, na = "")
}

save_as("schools", apipop)
save_as("schools_simple", apisrs, weight = apisrs$pw, fpc = apisrs$fpc)
save_as("schools_stratified", apistrat, weight = apistrat$pw, fpc = apistrat$fpc)
save_as("schools_one_stage", apiclus1, weight = apiclus1$pw, fpc = apiclus1$fpc)
save_as("schools_two_stage", apiclus2, weight = apiclus2$pw, fpc = apiclus2$fpc1,
        fpc_schools = as.integer(apiclus2$fpc2))
