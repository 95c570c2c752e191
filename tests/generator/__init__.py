"""Random problems, each a stand-alone script, and a judge of what the product says of them.

recipe = draw(seed)      # drawing.py, from the features in geometries.py and conditions.py
print(script(recipe))    # writing.py
verdict = trial(seed)    # trials.py, by the checks in judging.py and relations.py
"""
