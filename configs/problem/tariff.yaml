# @package _global_
problem:
  _target_: gmoba_torch.problems.TariffDays
  path: null  # an hourly CSV file or sheet; without one, the days are made up
  time: null  # the column of dates and hours; by default, it is found
  zones: null  # the columns of demand; by default, all columns of numbers that may be one
  sun: null  # the column of sunshine; by default, one named sun, if there is one
  day: null  # for evaluate: a date such as 2017-07-01; by default, a held-out day
  encoding: null  # by default, UTF-8 or what the file marks
  decimal: null  # . or , where the file leaves it open
  dayfirst: null  # true or false, where dates such as 01/02/2024 leave it open
  hour_ending: null  # true if a time is the end of its period; by default, if the file shows it
  timezone: null  # the local clock, such as America/Denver, for a file in UTC or Unix time
  keep_spikes: null  # true if readings far from their neighbours are real; by default, if they recur

points: 20
