"""From a stream's pulses to the time of every tick of the Slave's counter. See docs/how-it-works/time.md.

`follower` drives the rest, which reads best in this order:

- `track`: the table of one run's pulses, which the later steps mark
- `labels`: which labels to trust
- `outliers`, `segments`: which pulses enter the fit, and where their phase jumps
- `noise`, `windows`, `kriging`, `fit`: the curve through them, with the noise that they show
- `phase_fit`, `frame_map`: from that curve to the tick map, for frames
- `rate_fit`, `record_map`: the same for records
- `flags`, `breaks`: what is added to the pieces of the `tick_map`
"""
