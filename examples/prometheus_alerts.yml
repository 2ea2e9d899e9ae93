# Alert rules for Prometheus. Name this file under rule_files, and scrape each gateway's /metrics.
# Every gateway reports every panel, so the rules take the max.
groups:
  - name: craft-stream
    rules:
      - alert: LimitBreached
        # By use and not by state, so that a breach still fires while a price is stale.
        expr: max by (panel, portfolio, measure, level, horizon, limit) (craft_portfolio_limit_use) > 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.portfolio }} uses {{ $value | humanizePercentage }} of its {{ $labels.measure }} limit"

      - alert: LimitNearlyUsed
        expr: max by (panel, portfolio, measure, level, horizon, limit) (craft_portfolio_limit_use) > 0.9 <= 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.portfolio }} uses {{ $value | humanizePercentage }} of its {{ $labels.measure }} limit"

      - alert: PortfolioNotMeasured
        expr: max by (panel, portfolio, status) (craft_portfolio_status{status!="ok"}) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.portfolio }} is {{ $labels.status }}, so its limits are not being checked"

      - alert: PortfolioSymbolUnpriced
        expr: >-
          max by (panel, portfolio, symbol, cause) (craft_portfolio_unpriced)
          and on (panel, portfolio) craft_portfolio_status{status="ok"} == 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.portfolio }} needs {{ $labels.symbol }}, which is {{ $labels.cause }}"

      - alert: PortfolioInRedZone
        expr: max by (panel, portfolio) (craft_portfolio_zone{zone="red"}) == 1
        labels: { severity: warning }
        annotations:
          summary: "The 99% VaR of {{ $labels.portfolio }} is breached far too often"

      # Without new forecasts, the figures above stand still at their last values.
      - alert: ForecastNotCurrent
        expr: >-
          max by (panel) (craft_forecast_fresh) == 0
          unless on (panel) craft_panel_state{state="market_shut"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Panel {{ $labels.panel }} has no current forecast"

      - alert: NoGatewayReachesRedis
        expr: absent(craft_redis_up == 1)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No gateway answers with Redis behind it, so no other alert can fire"

      - alert: ArchiveBehind
        expr: max by (panel) (craft_archive_backlog) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The archive of {{ $labels.panel }} lacks {{ $value }} forecasts"
