# @package _global_
problem:
  _target_: gmoba_torch.problems.TariffDays
  path: null  # an hourly CSV file or sheet; by default, Tetouan in 2017
  time: null  # the column of dates and hours; by default, it is found
  zones: null  # the columns of demand; by default, all other columns of numbers
  sun: null  # the column of sunshine; by default, one named sun, if there is one
  day: null  # for evaluate: a date such as 2017-07-01; by default, a held-out day
  encoding: null  # by default, UTF-8 or what the file marks
  decimal: null  # . or , where the file leaves it open
  dayfirst: null  # true or false, where dates such as 01/02/2024 leave it open

points: 20
