"""With 30 kW links, how much smaller can the connections be?"""

from evshare.evaluate import vary

table = vary("workplace", "adaptive", episodes=[7], connection=[0.1, 0.15, 0.2, 0.3, 0.5, 1], link_kw=[0, 30])
share = (table["delivered_kwh"] / table["requested_kwh"]).unstack()
print(share.map("{:.1%}".format))
for link_kw, delivered in share.items():
    smallest = delivered.index[delivered >= 0.99 * delivered[1]].min()
    print(f"With {link_kw:g} kW links, connections of {smallest:.0%} deliver 99% of what full ones do.")
